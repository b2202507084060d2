import type { Reading } from './file-cursor.js';
import { type FileStart, isPast, startsAs } from './history.js';
import { rotatesByNumber } from './numbered-rotation.js';
import { openFile, release, startOf } from './open-file.js';
import { committedPosition } from './position.js';
import { liveNameOf, logsRotatedTo, unnumbered } from './rotated-names.js';
import { RewrittenError } from './stored-file.js';

/** How long a new numbered file waits to be listed, so that the rotation which may have made it is over by then. */
const SETTLE_MS = 900;

/**
 * Names the splits of followed files. A log and its rotated files are one split, or each rotation would bring the same
 * lines again under a new name.
 */
export class LogNames {
  /** When each numbered file that is no split yet was first seen. */
  private seenAt = new Map<string, number>();

  /** `known` are the job's splits, each of which stays one. */
  async splitsOf(
    files: string[],
    known: ReadonlySet<string>,
    source: Omit<Reading<unknown>, 'split'>,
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
      // A file that has rotated ones of its own is a log, whatever its name.
      const split = known.has(name) || rotating.has(name) ? name : await splitOf(name).catch(untilNextListing);
      if (split) splits.push(split);
    }
    this.seenAt = seenAt;
    return splits;
  }
}

function untilNextListing(error: unknown): undefined {
  if (error instanceof RewrittenError) return undefined;
  throw error;
}

/** Whether a gzip file has taken the place of the split's file, or holds what that file holds or held. */
async function isCompressedCopy(path: string, reading: Reading<unknown>): Promise<boolean> {
  const look = async (name: string) => {
    const opened = await openFile(name, reading);
    try {
      const start: FileStart | undefined = opened && (await startOf(opened, await opened.cursor.firstBytes()));
      return start && { start, stats: opened!.stats };
    } finally {
      await release(opened);
    }
  };
  const plain = await look(reading.split);
  const copy = plain && (await look(path));
  if (!plain || !copy || startsAs(plain.start, copy.start)) return true;
  const history = (await committedPosition(reading, reading.split))?.history;
  return history !== undefined && isPast(history, copy.start, copy.stats);
}
