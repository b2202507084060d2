import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { ifMissing } from '../../fs-errors.js';
import type { ReadContext, ResumePoint } from '../file-cursor.js';
import { startsWithFingerprint } from '../fingerprint.js';
import { committedPosition, type FilePosition } from '../position.js';
import { RewrittenError } from '../storage/stored-file.js';
import {
  type FileStart,
  type History,
  isPast,
  MAX_PAST_FILES,
  MAX_TIED_FILES,
  startsWithCopy,
  withPast,
} from './history.js';
import { listRotatedFiles, type RotatedFile } from './list-rotated.js';
import { listNumberedFiles, traceNumbered } from './numbered-rotation.js';
import { closeFile, matchesResumePoint, type OpenFile, openFile, startOf, startOfRotatedFile } from './open-file.js';

/** The position of a followed log, once its reader has initialized the history. */
export type LogPosition = FilePosition & { history: History };

const identity = ({ ino, size, mtimeMs }: Stats): string => `${ino}:${size}:${mtimeMs}`;

/**
 * Finds the file to read among a log's live and rotated files. Files are identified by content, because rotation
 * renames, copies and compresses them. Methods throw `RewrittenError` if files move during a search.
 */
export class RotatedFileFinder<T> {
  /** The `identity` of each rotated file that is known to need no reading, so that a poll does not open it again. */
  private knownPast = new Set<string>();
  /**
   * The paths and inodes of the numbered files at the last check. Without a resume point, an unchanged list is not
   * checked again.
   */
  private lastNumbered = '';

  /** `matchedFiles` lists the files that the source's paths match. */
  constructor(
    private readonly readContext: ReadContext<T>,
    private readonly matchedFiles: () => Promise<ReadonlySet<string>>,
  ) {}

  /**
   * The history of a log that is new to the job. Files that were rotated before the job began are past, up to the
   * oldest one that the source's paths match.
   */
  async initialHistory(): Promise<History> {
    const empty = { past: [], sinceMs: 0 };
    if (this.readContext.context.discovered) return empty;
    const all = await listRotatedFiles(this.readContext.split);
    const wanted = all.length > 0 ? await this.matchedFiles() : new Set();
    const firstWanted = all.findIndex(({ path }) => wanted.has(path));
    return this.withAllPast(empty, firstWanted < 0 ? all : all.slice(0, firstWanted));
  }

  /** Returns the history, with all rotated files marked as past that were last modified before the given file. */
  async historyBefore(position: LogPosition, { stats }: OpenFile<T>): Promise<History> {
    const older = (await this.list(position)).filter((file) => file.stats.mtimeMs < stats.mtimeMs);
    return { ...position.history, sinceMs: Math.max(position.history.sinceMs, older.at(-1)?.stats.mtimeMs ?? 0) };
  }

  /** Returns the history, with `numbered` set if the log turns out to rotate to numbered names. */
  async withNumbering(position: LogPosition): Promise<History> {
    const { history, bookmark: resumePoint } = position;
    const { split } = this.readContext;
    const numbered = history.numbered ? [] : await listNumberedFiles(split);
    const state = numbered
      .map(({ path, stats }) => `${path}:${stats.ino}`)
      .sort()
      .join('/');
    if (numbered.length === 0 || (!resumePoint && state === this.lastNumbered)) return history;
    const { files, rotated } = await traceNumbered(split, position, this.readContext);
    this.lastNumbered = state;
    if (!rotated) return history;
    const matchedFiles = await this.matchedFiles();
    const newestBegun = files.findLastIndex(({ reader }) => reader !== undefined);
    const past = files.filter(({ path, reader }, at) =>
      reader ? reader !== split : at < newestBegun && !matchedFiles.has(path),
    );
    return this.withAllPast({ ...history, numbered: true }, past);
  }

  /** Opens the live file, if it still has the position's inode and matches its resume point. */
  async openIfUnmoved({ bookmark: resumePoint, inode }: FilePosition): Promise<OpenFile<T> | undefined> {
    const live = await openFile(this.readContext.split, this.readContext, resumePoint);
    if (live && live.stats.ino === inode) return live;
    await closeFile(live);
    return undefined;
  }

  /** Opens the file that matches the position's resume point, whatever its name is now. */
  async openAtResumePoint(position: LogPosition): Promise<OpenFile<T> | undefined> {
    const { bookmark: resumePoint, inode } = position;
    const live = await openFile(this.readContext.split, this.readContext, resumePoint);
    if (live && live.stats.ino === inode) return live;
    try {
      const rotatedFiles = (await this.list(position, inode)).reverse();
      rotatedFiles.sort((a, b) => Number(b.stats.ino === inode) - Number(a.stats.ino === inode));
      for (const rotatedFile of rotatedFiles) {
        const found = await openFile(rotatedFile.path, this.readContext, resumePoint, rotatedFile.stats);
        if (!found) continue;
        await closeFile(live);
        return found;
      }
      return live;
    } catch (error) {
      await closeFile(live);
      throw error;
    }
  }

  /**
   * Handles a `copytruncate` copy that ends before the resume point, because the last lines read were written between
   * the copy and the truncation. Returns the history with that copy marked as past, or `undefined` if there is no such
   * copy.
   */
  async historyAfterShortCopy(position: LogPosition, { head, offset }: ResumePoint): Promise<History | undefined> {
    const newest = (await this.list(position)).at(-1);
    if (!newest || newest.path.endsWith('.gz') || newest.stats.size >= offset) return undefined;
    const start = await startOfRotatedFile(newest, this.readContext);
    // All files with a hole start with the same zeros, so the copy from the previous rotation would match too.
    const fits =
      startsWithFingerprint(start.head, head) && !(start.body && isPast(position.history, start, newest.stats));
    return fits ? withPast(position.history, start, newest.stats) : undefined;
  }

  /** Opens the oldest file that has content and is not past. */
  async next(position: LogPosition): Promise<OpenFile<T> | undefined> {
    const { readContext } = this;
    // Read the live file's start first. If it is rotated after this, those bytes identify its copy.
    const live = await openFile(readContext.split, readContext);
    let chosen: OpenFile<T> | undefined;
    try {
      const liveStart = live ? await startOf(live, await live.cursor.firstBytes()) : { head: Buffer.alloc(0) };
      const rotatedFiles = await this.list(position);
      if ((await stat(readContext.split).catch(ifMissing))?.ino !== live?.stats.ino)
        throw new RewrittenError(readContext.split);
      const unread = await this.oldestUnread(rotatedFiles, position.history, liveStart);
      if (unread) chosen = await openFile(unread.path, readContext, undefined, unread.stats);
      else if (liveStart.head.length > 0) chosen = live;
      return chosen;
    } finally {
      if (chosen !== live) await closeFile(live);
    }
  }

  /** Whether the log has neither a live file nor any rotated file. */
  async isGone(position: LogPosition): Promise<boolean> {
    const exists = async (): Promise<boolean> => (await stat(this.readContext.split).catch(ifMissing)) !== undefined;
    return !(await exists()) && (await this.list(position)).length === 0 && !(await exists());
  }

  private list({ history, target }: LogPosition, inode?: number): Promise<RotatedFile[]> {
    return listRotatedFiles(this.readContext.split, { inode, target, numbered: history.numbered });
  }

  /** Returns the history with `files`, which are sorted oldest first, marked as past. */
  private async withAllPast(before: History, files: RotatedFile[]): Promise<History> {
    const tied = files.filter(({ stats }) => stats.mtimeMs === files.at(-1)!.stats.mtimeMs).length;
    const listed = Math.max(MAX_PAST_FILES, Math.min(tied, MAX_TIED_FILES));
    let history = { ...before, sinceMs: Math.max(before.sinceMs, files.at(-listed - 1)?.stats.mtimeMs ?? 0) };
    for (const file of files.slice(-listed)) {
      history = withPast(history, await startOfRotatedFile(file, this.readContext), file.stats);
    }
    return history;
  }

  private async oldestUnread(
    rotatedFiles: RotatedFile[],
    history: History,
    live: FileStart,
  ): Promise<RotatedFile | undefined> {
    this.knownPast = new Set(
      rotatedFiles.map(({ stats }) => identity(stats)).filter((file) => this.knownPast.has(file)),
    );
    for (const rotatedFile of rotatedFiles) {
      const { stats } = rotatedFile;
      if (stats.mtimeMs <= history.sinceMs || this.knownPast.has(identity(stats))) continue;
      const start = await startOfRotatedFile(rotatedFile, this.readContext);
      if (!isPast(history, start, stats)) {
        // If the live file starts with this file's content, this is a `copytruncate` copy, and the truncation is yet to
        // come.
        if (startsWithCopy(live, start)) continue;
        if (!(await this.isForeign(rotatedFile))) return rotatedFile;
      }
      this.knownPast.add(identity(stats));
    }
    return undefined;
  }

  /** Whether this split must skip a file, although it is named like one of its rotated files. */
  private async isForeign({ path }: RotatedFile): Promise<boolean> {
    const { readContext } = this;
    // The file was listed before this log was, and has a split of its own.
    const resumePoint = (await committedPosition(readContext, path))?.bookmark;
    if (resumePoint && (await matchesResumePoint(path, resumePoint, readContext))) return true;
    return path === `${readContext.split}.gz` && !(await this.matchedFiles()).has(path);
  }
}
