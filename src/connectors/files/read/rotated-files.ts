import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { ifMissing } from '../fs-errors.js';
import type { Bookmark, Reading } from './file-cursor.js';
import { startsWithMark } from './fingerprint.js';
import { type FileStart, type History, isPast, MAX_PAST_FILES, startsAs, withPast } from './history.js';
import { numberedNeighbours, traceNumbered } from './numbered-rotation.js';
import { holds, type OpenFile, openFile, release, startOf, startOfNeighbour } from './open-file.js';
import { committedPosition, type FilePosition } from './position.js';
import { type Neighbour, neighboursOf } from './rotation.js';
import { RewrittenError } from './stored-file.js';

/** The position of a followed log, once its reader has looked at the folder. */
export type LogPosition = FilePosition & { history: History };

const identity = ({ ino, size, mtimeMs }: Stats): string => `${ino}:${size}:${mtimeMs}`;

/**
 * Finds its way among a followed file and its rotated ones. Files are known by their content, because rotation
 * renames, copies and compresses them. Throws `RewrittenError` if they move under its hands.
 */
export class RotatedFiles<T> {
  /** Rotated files already found to be past, so that a poll need not open them. */
  private settled = new Set<string>();
  /** The numbered files and the bookmark that were last found to show no rotation. */
  private traced = '';

  /** `covered` lists the files that the source's paths match. */
  constructor(
    private readonly reading: Reading<T>,
    private readonly covered: () => Promise<ReadonlySet<string>>,
  ) {}

  /** The history of a log that is new to the job. Files rotated before the job began are past, unless covered. */
  async initialHistory(): Promise<History> {
    const empty = { past: [], sinceMs: 0 };
    if (this.reading.context.discovered) return empty;
    const all = await neighboursOf(this.reading.split);
    const wanted = all.length > 0 ? await this.covered() : new Set();
    const firstWanted = all.findIndex(({ path }) => wanted.has(path));
    return this.passing(empty, firstWanted < 0 ? all : all.slice(0, firstWanted));
  }

  /** The history with all rotated files behind it that were last written before the one in hand. */
  async upTo(position: LogPosition, { stats }: OpenFile<T>): Promise<History> {
    const older = (await this.neighbours(position)).filter((file) => file.stats.mtimeMs < stats.mtimeMs);
    return { ...position.history, sinceMs: Math.max(position.history.sinceMs, older.at(-1)?.stats.mtimeMs ?? 0) };
  }

  /** The history, marked as `numbered` if the log turns out to rotate that way. */
  async withNumbering(position: LogPosition): Promise<History> {
    const { history, bookmark } = position;
    const { split } = this.reading;
    const numbered = history.numbered ? [] : await numberedNeighbours(split);
    const state = numbered
      .map(({ path, stats }) => `${path}:${stats.ino}`)
      .sort()
      .join('/');
    if (numbered.length === 0 || (!bookmark && state === this.traced)) return history;
    const { files, rotated } = await traceNumbered(split, position, this.reading);
    this.traced = state;
    if (!rotated) return history;
    const covered = await this.covered();
    const newestBegun = files.findLastIndex(({ reader }) => reader !== undefined);
    const past = files.filter(({ path, reader }, at) =>
      reader ? reader !== split : at < newestBegun && !covered.has(path),
    );
    return this.passing({ ...history, numbered: true }, past);
  }

  /** The live file, if it is still the one that the bookmark was made in. */
  async unmoved({ bookmark, inode }: FilePosition): Promise<OpenFile<T> | undefined> {
    const live = await openFile(this.reading.split, this.reading, bookmark);
    if (live && live.stats.ino === inode) return live;
    await release(live);
    return undefined;
  }

  /** The file that a bookmark was made in, wherever it is now. */
  async holding(position: LogPosition): Promise<OpenFile<T> | undefined> {
    const { bookmark, inode } = position;
    const live = await openFile(this.reading.split, this.reading, bookmark);
    if (live && live.stats.ino === inode) return live;
    try {
      const neighbours = (await this.neighbours(position, inode)).reverse();
      neighbours.sort((a, b) => Number(b.stats.ino === inode) - Number(a.stats.ino === inode));
      for (const neighbour of neighbours) {
        const found = await openFile(neighbour.path, this.reading, bookmark, neighbour.stats);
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

  /**
   * The history past a copy that lacks the last lines read, which were written between the copying and the emptying of
   * the log; `undefined` if there is no such copy.
   */
  async pastShortCopy(position: LogPosition, { head, offset }: Bookmark): Promise<History | undefined> {
    const newest = (await this.neighbours(position)).at(-1);
    if (!newest || newest.path.endsWith('.gz') || newest.stats.size >= offset) return undefined;
    const start = await startOfNeighbour(newest, this.reading);
    // All files with a hole start alike, so the copy from the rotation before would fit too.
    const fits = startsWithMark(start.head, head) && !(start.body && isPast(position.history, start, newest.stats));
    return fits ? withPast(position.history, start, newest.stats) : undefined;
  }

  /** The oldest file that has content and is not past. */
  async next(position: LogPosition): Promise<OpenFile<T> | undefined> {
    const { reading } = this;
    // The live file first: if it is rotated from here on, the bytes in hand show which file it became.
    const live = await openFile(reading.split, reading);
    let chosen: OpenFile<T> | undefined;
    try {
      const liveStart = live ? await startOf(live, await live.cursor.firstBytes()) : { head: Buffer.alloc(0) };
      const neighbours = await this.neighbours(position);
      if ((await stat(reading.split).catch(ifMissing))?.ino !== live?.stats.ino)
        throw new RewrittenError(reading.split);
      const unread = await this.oldestUnread(neighbours, position.history, liveStart);
      if (unread) chosen = await openFile(unread.path, reading, undefined, unread.stats);
      else if (liveStart.head.length > 0) chosen = live;
      return chosen;
    } finally {
      if (chosen !== live) await release(live);
    }
  }

  /** Whether no file bears the log's name, or one that rotation would give it. */
  async isGone(position: LogPosition): Promise<boolean> {
    const exists = async (): Promise<boolean> => (await stat(this.reading.split).catch(ifMissing)) !== undefined;
    return !(await exists()) && (await this.neighbours(position)).length === 0 && !(await exists());
  }

  private neighbours({ history, target }: LogPosition, inode?: number): Promise<Neighbour[]> {
    return neighboursOf(this.reading.split, { inode, target, numbered: history.numbered });
  }

  /** `files` are in the order of their age. */
  private async passing(before: History, files: Neighbour[]): Promise<History> {
    let history = { ...before, sinceMs: Math.max(before.sinceMs, files.at(-MAX_PAST_FILES - 1)?.stats.mtimeMs ?? 0) };
    for (const file of files.slice(-MAX_PAST_FILES)) {
      history = withPast(history, await startOfNeighbour(file, this.reading), file.stats);
    }
    return history;
  }

  private async oldestUnread(
    neighbours: Neighbour[],
    history: History,
    live: FileStart,
  ): Promise<Neighbour | undefined> {
    this.settled = new Set(neighbours.map(({ stats }) => identity(stats)).filter((file) => this.settled.has(file)));
    for (const neighbour of neighbours) {
      const { stats } = neighbour;
      if (stats.mtimeMs <= history.sinceMs || this.settled.has(identity(stats))) continue;
      const start = await startOfNeighbour(neighbour, this.reading);
      if (!isPast(history, start, stats)) {
        // A file that the live one starts with is a copy, made for a rotation that has yet to empty the live one.
        if (startsAs(live, start)) continue;
        if (!(await this.isForeign(neighbour))) return neighbour;
      }
      this.settled.add(identity(stats));
    }
    return undefined;
  }

  /** Whether a file is none of this split's business, although its name says so. */
  private async isForeign({ path }: Neighbour): Promise<boolean> {
    const { reading } = this;
    // It was listed before this log was, and has a split of its own.
    const bookmark = (await committedPosition(reading, path))?.bookmark;
    if (bookmark && (await holds(path, bookmark, reading))) return true;
    return path === `${reading.split}.gz` && !(await this.covered()).has(path);
  }
}
