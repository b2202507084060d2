import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { ifMissing } from '../fs-errors.js';
import { type Bookmark, FileCursor, type Reading } from './file-cursor.js';
import { markOf, startsWithMark } from './fingerprint.js';
import { LocalFile } from './local-file.js';
import { type Neighbour, neighboursOf } from './rotation.js';
import { RewrittenError } from './stored-file.js';

/** A file of a followed log that needs no more reading. */
interface PastFile {
  head: string;
  inode: number;
  modifiedMs: number;
}

/** Which rotated files are behind us: those listed, and all last written at or before `sinceMs`. A stored format. */
export interface History {
  past: PastFile[];
  sinceMs: number;
}

/** One of the files that have borne a followed name, open for reading. */
export interface OpenFile<T> {
  file: LocalFile;
  /** As they were when it was opened. */
  stats: Stats;
  cursor: FileCursor<T>;
}

const MAX_PAST_FILES = 16;

export function withPast(history: History, head: string, { ino, mtimeMs }: Stats): History {
  const past = [...history.past, { head, inode: ino, modifiedMs: mtimeMs }];
  const dropped = past.length > MAX_PAST_FILES ? past.shift() : undefined;
  return { past, sinceMs: Math.max(history.sinceMs, dropped?.modifiedMs ?? 0) };
}

export async function release(opened: OpenFile<unknown> | undefined): Promise<void> {
  opened?.cursor.close();
  await opened?.file.close();
}

/**
 * Finds its way among a followed file and its rotated ones. Files are known by their content, because rotation
 * renames, copies and compresses them. Throws `RewrittenError` if they move under its hands.
 */
export class RotatedFiles<T> {
  /** Rotated files already found to be past, so that a poll need not open them. */
  private settled = new Set<string>();

  constructor(private readonly reading: Reading<T>) {}

  /** The history of a log that is new to the job. Files rotated before the job began are past, unless `wanted`. */
  async initialHistory(listWanted: () => Promise<ReadonlySet<string>>): Promise<History> {
    if (this.reading.context.discovered) return { past: [], sinceMs: 0 };
    const all = await neighboursOf(this.reading.split, undefined);
    const wanted = all.length > 0 ? await listWanted() : new Set();
    const firstWanted = all.findIndex(({ path }) => wanted.has(path));
    const older = firstWanted < 0 ? all : all.slice(0, firstWanted);
    let history: History = { past: [], sinceMs: older.at(-MAX_PAST_FILES - 1)?.stats.mtimeMs ?? 0 };
    for (const neighbour of older.slice(-MAX_PAST_FILES)) {
      history = withPast(history, markOf(await this.headOf(neighbour)), neighbour.stats);
    }
    return history;
  }

  /** The file that a bookmark was made in, wherever it is now. */
  async holding(bookmark: Bookmark, inode: number | undefined): Promise<OpenFile<T> | undefined> {
    const live = await this.open(this.reading.split, bookmark);
    if (live && live.stats.ino === inode) return live;
    try {
      const neighbours = (await neighboursOf(this.reading.split, inode)).reverse();
      neighbours.sort((a, b) => Number(b.stats.ino === inode) - Number(a.stats.ino === inode));
      for (const neighbour of neighbours) {
        const found = await this.open(neighbour.path, bookmark, neighbour.stats);
        if (!found) continue;
        await release(live);
        return found;
      }
      return live;
    } catch (error) {
      await release(live);
      throw error;
    }
  }

  /** A copy that lacks the last lines read, which were written between the copying and the emptying of the log. */
  async shortCopy({ head, offset }: Bookmark): Promise<Neighbour | undefined> {
    const newest = (await neighboursOf(this.reading.split, undefined)).at(-1);
    const short = newest && !newest.path.endsWith('.gz') && newest.stats.size < offset;
    return short && startsWithMark(await this.headOf(newest), head) ? newest : undefined;
  }

  /** The oldest file that has content and is not past. */
  async next(history: History): Promise<OpenFile<T> | undefined> {
    const { split } = this.reading;
    // The live file first: if it is rotated from here on, the bytes in hand show which file it became.
    const live = await this.open(split);
    let chosen: OpenFile<T> | undefined;
    try {
      const liveHead = (await live?.cursor.firstBytes()) ?? Buffer.alloc(0);
      const neighbours = await neighboursOf(split, undefined);
      if ((await stat(split).catch(ifMissing))?.ino !== live?.stats.ino) throw new RewrittenError(split);
      const unread = await this.oldestUnread(neighbours, history, liveHead);
      if (unread) chosen = await this.open(unread.path, undefined, unread.stats);
      else if (liveHead.length > 0) chosen = live;
      return chosen;
    } finally {
      if (chosen !== live) await release(live);
    }
  }

  private async oldestUnread(
    neighbours: Neighbour[],
    history: History,
    liveHead: Buffer,
  ): Promise<Neighbour | undefined> {
    const identity = ({ ino, size, mtimeMs }: Stats): string => `${ino}:${size}:${mtimeMs}`;
    this.settled = new Set(neighbours.map(({ stats }) => identity(stats)).filter((file) => this.settled.has(file)));
    for (const neighbour of neighbours) {
      const { stats } = neighbour;
      if (stats.mtimeMs <= history.sinceMs || this.settled.has(identity(stats))) continue;
      const head = await this.headOf(neighbour);
      const mark = markOf(head);
      // Only the very same file may have grown: another that starts alike merely shares a header.
      const isPast = (file: PastFile): boolean =>
        file.head === mark ||
        (file.inode === stats.ino && !file.head.startsWith('0:') && startsWithMark(head, file.head));
      if (history.past.some(isPast)) this.settled.add(identity(stats));
      // A file that the live one starts with is a copy, made for a rotation that has yet to empty the live one.
      else if (!liveHead.subarray(0, head.length).equals(head)) return neighbour;
    }
    return undefined;
  }

  private async headOf({ path, stats }: Neighbour): Promise<Buffer> {
    const opened = await this.open(path, undefined, stats);
    try {
      return await opened!.cursor.firstBytes();
    } finally {
      await release(opened);
    }
  }

  /** `undefined` if the file does not hold the bookmark, or is missing and was not `listed`. */
  private async open(path: string, bookmark?: Bookmark, listed?: Stats): Promise<OpenFile<T> | undefined> {
    const file = await LocalFile.open(path);
    let cursor: FileCursor<T> | undefined;
    try {
      const stats = await file?.stat();
      if (listed && listed.ino !== stats?.ino) throw new RewrittenError(path);
      if (!file || !stats) return undefined;
      const growing = !listed;
      cursor = await (bookmark
        ? FileCursor.at(file, bookmark, this.reading, growing)
        : FileCursor.atStart(file, this.reading, growing));
      return cursor && { file, stats, cursor };
    } finally {
      if (!cursor) await file?.close();
    }
  }
}
