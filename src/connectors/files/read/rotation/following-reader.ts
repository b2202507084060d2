/*
 * The connectors/files/read/rotation folder follows a log through rotation, like `tail -F`, but also across restarts.
 * It handles logrotate's `create`, `copytruncate`, `compress` and `dateext`, and symbolic links that are repointed.
 *
 * The live file is the one that has the followed name now, and rotated files are those that had it earlier. A file is
 * past once it needs no more reading (history.ts). `FollowingReader` polls one file at a time, and asks
 * rotated-file-finder.ts which file matches its resume point and which comes next. rotated-names.ts knows the naming
 * schemes, list-rotated.ts and folder-names.ts list the files, and open-file.ts opens them. log-splits.ts groups a
 * listing into splits, and numbered-rotation.ts decides about ambiguous names such as `app.1.log`.
 *
 * Invariants:
 * - Files are identified by content, since rotation renames, copies and compresses them. Inodes only rank candidates.
 * - A log's files are read oldest first, each by only one split.
 * - The reader leaves a rotated file only after it has been unchanged for a while, since writers may still have it
 *   open.
 * - The position is valid at all times. If files change during an operation, `RewrittenError` is thrown, and the reader
 *   closes its file and starts again from the position.
 */

import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SourceBatch, SplitLag, SplitReader } from '../../../../streams/source.js';
import { ifMissing } from '../../fs-errors.js';
import type { ReadContext, ResumePoint } from '../file-cursor.js';
import { type FilePosition, reportReplaced } from '../position.js';
import { RewrittenError } from '../storage/stored-file.js';
import { type History, withPast } from './history.js';
import { targetOf } from './list-rotated.js';
import { isNumberedCopy, isSuperseded } from './numbered-rotation.js';
import { closeFile, isInHole, type OpenFile, startOf } from './open-file.js';
import { type LogPosition, RotatedFileFinder } from './rotated-file-finder.js';

const POLL_MS = 100;
const POLLS_PER_READ = 3;
/**
 * How long a rotated file must be unchanged before the reader leaves it. Its writers may not all reopen the log at
 * once.
 */
const QUIET_MS = 1000;
/** The same wait, for a file that was moved away with no new file in its place. */
const MOVED_QUIET_MS = 5000;
/** While there is no live file, how often to search for one that was created and rotated between two polls. */
const SEARCH_MS = 2000;

/**
 * A batch, or: `'again'` to go on at once, `'waiting'` to poll later as more may be unread, or `'caught-up'` to poll
 * later as all is read.
 */
type PollResult<T> = SourceBatch<T, FilePosition> | 'again' | 'waiting' | 'caught-up';

/** What a reader needs to know about its source's paths. */
export interface SourcePaths {
  /** Whether a path names exactly this file. The reader then waits for the file, however long it is missing. */
  isNamed: boolean;
  /** Lists the files that the paths match. */
  matchedFiles(): Promise<ReadonlySet<string>>;
}

/**
 * Reads a file through growth and rotation. It ends only if its split turns out to be named after a rotated file of
 * another log.
 */
export class FollowingReader<T> implements SplitReader<T, FilePosition> {
  private readonly finder: RotatedFileFinder<T>;
  private current: OpenFile<T> | undefined;
  /** Set once the current file will not grow any more, to what has become of the log. */
  private complete: 'continued' | 'gone' | 'superseded' | undefined;
  /** The current file is known to reach at least this offset. */
  private knownEnd = 0;
  private quietSince: number | undefined;
  private searchedAt = -Infinity;
  private idle = false;
  private closed = false;
  private pending: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly readContext: ReadContext<T>,
    private readonly paths: SourcePaths,
    private position: LogPosition,
  ) {
    this.finder = new RotatedFileFinder(readContext, paths.matchedFiles);
  }

  /** Opens a reader and locates the saved position, so that a replaced file is reported at once. */
  static async open<T>(
    readContext: ReadContext<T>,
    saved: FilePosition | undefined,
    paths: SourcePaths,
  ): Promise<FollowingReader<T>> {
    const { bookmark: resumePoint, ...rest } = saved ?? {};
    const position = {
      ...(resumePoint && isInHole(resumePoint) ? rest : saved),
      history: saved?.history ?? { past: [], sinceMs: 0 },
    };
    const reader = new FollowingReader(readContext, paths, position);
    const begin = async (): Promise<PollResult<T>> => {
      if (!saved?.history) reader.position = { ...position, history: await reader.finder.initialHistory() };
      return reader.locate();
    };
    while ((await reader.closingOnError(begin)) === 'waiting') await sleep(POLL_MS);
    if (!saved && reader.position.gone) readContext.context.log.warn(`${readContext.split} is gone, and is skipped.`);
    return reader;
  }

  read(): Promise<SourceBatch<T, FilePosition> | undefined> {
    const batch = this.poll();
    this.pending = batch.catch(() => {});
    return batch;
  }

  /** The lag within the current file. Newer files of the log are not counted. */
  async lag(): Promise<SplitLag | undefined> {
    return this.current?.cursor.lag();
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.pending;
    await this.closeCurrent();
  }

  private async poll(): Promise<SourceBatch<T, FilePosition> | undefined> {
    for (let polls = 0; ; ) {
      if (this.closed) throw new Error(`The reader of ${this.readContext.split} is closed.`);
      if (this.position.superseded) return undefined;
      if (this.idle) await sleep(POLL_MS, undefined, { signal: this.readContext.context.signal });
      const wasIdle = this.idle;
      const result = await this.closingOnError(() => this.advance());
      this.idle = result === 'waiting' || result === 'caught-up';
      if (typeof result === 'object') return result;
      if (this.idle && (!wasIdle || ++polls >= POLLS_PER_READ)) {
        return { records: [], position: this.position, caughtUp: result === 'caught-up' };
      }
    }
  }

  /**
   * Runs `work`, and closes the current file if it throws. After a `RewrittenError`, the next poll starts again from
   * the position.
   */
  private async closingOnError(work: () => Promise<PollResult<T>>): Promise<PollResult<T>> {
    try {
      return await work();
    } catch (error) {
      await this.closeCurrent();
      if (error instanceof RewrittenError) return 'waiting';
      throw error;
    }
  }

  private async advance(): Promise<PollResult<T>> {
    if (!this.current) return this.locate();
    const { cursor, stats, file } = this.current;
    const before = cursor.offset;
    const batch = await cursor.read(this.complete !== undefined);
    if (this.complete && cursor.drained) {
      const { history, target } = this.position;
      this.position =
        this.complete === 'continued'
          ? { history: await this.historyWith(this.current), target }
          : { bookmark: cursor.resumePoint, inode: stats.ino, history, target, [this.complete]: true };
      await this.closeCurrent();
      return batch.at(this.position);
    }
    if (cursor.offset > before) {
      this.quietSince = undefined;
      const { resumePoint, offset } = cursor;
      const { history, target } = this.position;
      if (offset >= this.knownEnd) this.knownEnd = offset + (await cursor.lag()).amount;
      const behind = offset < this.knownEnd || batch.full;
      if (!isInHole(resumePoint))
        this.position = { bookmark: resumePoint, inode: stats.ino, history, target, ...(behind && { behind }) };
      return batch.at(this.position);
    }
    if (!cursor.drained) {
      this.quietSince = undefined;
      return 'again';
    }
    const live = await stat(this.readContext.split).catch(ifMissing);
    const now = await file.stat();
    // The position is no longer behind once the file is read to its end, with no incomplete last line.
    if (this.position.behind && (await cursor.lag()).amount === 0)
      this.position = { ...this.position, behind: undefined };
    if (live?.ino !== now.ino) return this.atEndOfRotatedFile(this.current, live !== undefined);
    // A decompressor cannot continue after the end of its input, so a gzip file that has grown is reopened.
    if (cursor.compressed && now.size !== stats.size) return this.closeCurrent().then(() => 'again');
    return 'caught-up';
  }

  /** Opens the file that matches the resume point, or else the next unread file. */
  private async locate(): Promise<PollResult<T>> {
    const { finder, readContext } = this;
    if (this.position.superseded) return 'again';
    const isPresent = (await stat(readContext.split).catch(ifMissing)) !== undefined;
    if (!isPresent && performance.now() < this.searchedAt + SEARCH_MS) return 'caught-up';
    if (this.position.gone && (await finder.isGone(this.position))) return this.onNotFound(isPresent);
    const { bookmark: resumePoint } = this.position;
    this.current = resumePoint && (await finder.openIfUnmoved(this.position));
    if (!this.current) await this.detectNumbering();
    if (resumePoint) {
      this.current ??= await finder.openAtResumePoint(this.position);
      // Search a second time, in case the first search ran in the middle of a rotation.
      this.current ??= await sleep(POLL_MS).then(() =>
        this.detectNumbering().then(() => finder.openAtResumePoint(this.position)),
      );
      if (this.current) return this.onFound(this.current);
      const result = await this.onResumePointLost(resumePoint);
      if (result) return result;
    }
    this.current = await finder.next(this.position);
    if (this.current) return (await isNumberedCopy(readContext)) ? this.endSplit() : this.onFound(this.current);
    if (!isPresent && (await finder.isGone(this.position))) this.position = { ...this.position, gone: true };
    return this.onNotFound(isPresent);
  }

  private async onFound(current: OpenFile<T>): Promise<PollResult<T>> {
    const { gone: _, ...position } = this.position;
    const target = await targetOf(this.readContext.split);
    // Older versions did not look beside a link's target, so their history lacks the files that were rotated there.
    if (target && position.bookmark && !position.target)
      position.history = await this.finder.historyBefore(position, current);
    // Keep the link's previous target until its files have been read.
    if (current.file.name === this.readContext.split || !position.target) position.target = target;
    this.position = position;
    this.searchedAt = -Infinity;
    return 'again';
  }

  private onNotFound(isPresent: boolean): PollResult<T> {
    if (!isPresent) this.searchedAt = performance.now();
    return 'caught-up';
  }

  /** Handles a resume point that matches no file. Returns `undefined` if reading is to go on with the next file. */
  private async onResumePointLost(resumePoint: ResumePoint): Promise<PollResult<T> | undefined> {
    const { finder, readContext, position } = this;
    const { history, target, behind, gone } = position;
    const pastCopy = await finder.historyAfterShortCopy(position, resumePoint);
    if (!pastCopy && !gone) {
      if (!behind && (await isSuperseded(readContext))) return this.endSplit();
      if (!behind && (await finder.isGone(position))) {
        readContext.context.log.warn(
          `${readContext.split} is gone since the source '${readContext.context.id}' read it to its end. If it grew after that, the rest is not read.`,
        );
        // Keep the resume point, in case the file comes back.
        this.position = { ...position, gone: true };
        return this.onNotFound(false);
      }
      reportReplaced(
        readContext,
        resumePoint,
        'has been replaced, emptied or removed, with no rotated copy beside it,',
      );
    }
    this.position = { history: pastCopy ?? history, target };
    return undefined;
  }

  /** Decides what to do at the end of a file that is no longer the live file. */
  private async atEndOfRotatedFile(current: OpenFile<T>, nameIsTaken: boolean): Promise<PollResult<T>> {
    const { finder } = this;
    const { nlink, ctimeMs } = await current.file.stat();
    this.quietSince ??= performance.now();
    const quietMs = Math.max(Date.now() - ctimeMs, performance.now() - this.quietSince);
    if (quietMs < QUIET_MS) return 'waiting';
    await this.detectNumbering();
    if (await isSuperseded(this.readContext)) this.complete = 'superseded';
    else if (nlink === 0 && nameIsTaken) {
      // The file was deleted, after being compressed or saved anew under its name. Either way, another file has its
      // content, so locate the position again.
      await this.closeCurrent();
      return 'again';
    } else if (nlink === 0) this.complete = 'continued';
    else {
      // Until the next file has content, the writer may still be using the current one.
      const next = await finder.next({ ...this.position, history: await this.historyWith(current) });
      await closeFile(next);
      if (next) this.complete = 'continued';
      else if (!this.paths.isNamed && quietMs >= MOVED_QUIET_MS && (await finder.isGone(this.position)))
        this.complete = 'gone';
    }
    return this.complete ? 'again' : 'caught-up';
  }

  private async endSplit(): Promise<PollResult<T>> {
    await this.closeCurrent();
    this.position = { ...this.position, superseded: true };
    return { records: [], position: this.position };
  }

  private async detectNumbering(): Promise<void> {
    this.position = { ...this.position, history: await this.finder.withNumbering(this.position) };
  }

  private async historyWith(current: OpenFile<T>): Promise<History> {
    return withPast(this.position.history, await startOf(current, current.cursor.start), await current.file.stat());
  }

  private async closeCurrent(): Promise<void> {
    const { current } = this;
    this.current = this.quietSince = this.complete = undefined;
    this.knownEnd = 0;
    await closeFile(current);
  }
}
