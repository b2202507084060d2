import type { ReadContext } from '../file-cursor.js';
import { committedPosition } from '../position.js';
import { RewrittenError } from '../storage/stored-file.js';
import { type FileStart, isPast, startsWithCopy } from './history.js';
import { rotatesByNumber } from './numbered-rotation.js';
import { closeFile, openFile, startOf } from './open-file.js';
import { liveNameOf, logsRotatedTo, unnumbered } from './rotated-names.js';

/** How long a new numbered file is kept out of the listing, so that a rotation that may have created it can finish. */
const SETTLE_MS = 900;

/**
 * Groups followed files into splits. A log and its rotated files are one split. Otherwise each rotation would deliver
 * the same lines again under a new name.
 */
export class LogSplits {
  /** When each numbered file that is not yet a split was first seen, by `performance.now()`. */
  private seenAt = new Map<string, number>();

  /** Returns the split names for `files`. `known` are the job's existing splits, which are never merged into others. */
  async splitsOf(
    files: string[],
    known: ReadonlySet<string>,
    source: Omit<ReadContext<unknown>, 'split'>,
  ): Promise<string[]> {
    const names = new Set(files.map(liveNameOf));
    const rotating = new Set(files.filter((file) => liveNameOf(file) !== file).map(liveNameOf));
    const seenAt = new Map<string, number>();
    const numbering = new Map<string, boolean>();
    const splitOf = async (name: string): Promise<string | undefined> => {
      const log = logsRotatedTo(name).find((live) => names.has(live) || known.has(live));
      if (log) return log;
      const plain = name.replace(/\.gz$/, '');
      if (known.has(plain) && (await isCompressedCopy(name, { ...source, split: plain }))) return plain;
      const live = unnumbered(name);
      if (!live || !known.has(live)) return name;
      seenAt.set(name, this.seenAt.get(name) ?? performance.now());
      if (!numbering.has(live)) numbering.set(live, await rotatesByNumber(live, { ...source, split: live }));
      if (numbering.get(live)) return live;
      return performance.now() - seenAt.get(name)! >= SETTLE_MS ? name : undefined;
    };
    const splits: string[] = [];
    for (const name of names) {
      // A file that has rotated files of its own is a log, whatever its name.
      const split = known.has(name) || rotating.has(name) ? name : await splitOf(name).catch(skipIfRewritten);
      if (split) splits.push(split);
    }
    this.seenAt = seenAt;
    return splits;
  }
}

function skipIfRewritten(error: unknown): undefined {
  if (error instanceof RewrittenError) return undefined;
  throw error;
}

/** Whether the gzip file at `path` has replaced the split's file, or is a copy of its present or earlier content. */
async function isCompressedCopy(path: string, readContext: ReadContext<unknown>): Promise<boolean> {
  const inspect = async (name: string) => {
    const opened = await openFile(name, readContext);
    try {
      const start: FileStart | undefined = opened && (await startOf(opened, await opened.cursor.firstBytes()));
      return start && { start, stats: opened!.stats };
    } finally {
      await closeFile(opened);
    }
  };
  const plain = await inspect(readContext.split);
  const copy = plain && (await inspect(path));
  if (!plain || !copy || startsWithCopy(plain.start, copy.start)) return true;
  const history = (await committedPosition(readContext, readContext.split))?.history;
  return history !== undefined && isPast(history, copy.start, copy.stats);
}
