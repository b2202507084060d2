import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SourceBatch, SplitLag, SplitReader } from '../../../streams/source.js';
import { ifMissing } from '../fs-errors.js';
import type { Bookmark, Reading } from './file-cursor.js';
import { type History, withPast } from './history.js';
import { isNumberedCopy, isSuperseded } from './numbered-rotation.js';
import { isInHole, type OpenFile, release, startOf } from './open-file.js';
import { type FilePosition, reportReplaced } from './position.js';
import { type LogPosition, RotatedFiles } from './rotated-files.js';
import { targetOf } from './rotation.js';
import { RewrittenError } from './stored-file.js';

const POLL_MS = 100;
const POLLS_PER_READ = 3;
/** How long a rotated file must lie still before it is left. Its writers may not all have moved on at once. */
const QUIET_MS = 1000;
/** The same for a file that has been moved away, with no other in its place. */
const MOVED_QUIET_MS = 5000;
/** While no file bears the name, how often to look for one that has come and been rotated between two polls. */
const SEARCH_MS = 2000;

type Step<T> = SourceBatch<T, FilePosition> | 'again' | 'waiting' | 'caught-up';

/** What a reader is told of its source's paths. */
export interface Paths {
  /** Whether one of them names this very file, which is then waited for however long it is away. */
  isNamed: boolean;
  /** Lists the files that they match. */
  covered(): Promise<ReadonlySet<string>>;
}

/** Reads a file through growth and rotation. It only ends if its name turns out to be a rotated one of another log. */
export class FollowingReader<T> implements SplitReader<T, FilePosition> {
  private readonly rotated: RotatedFiles<T>;
  private current: OpenFile<T> | undefined;
  /** Set once the current file is known to be complete, to what has become of the log. */
  private complete: 'continued' | 'gone' | 'superseded' | undefined;
  /** The current file is known to reach at least to this offset. */
  private knownEnd = 0;
  private quietSince: number | undefined;
  private searchedAt = -Infinity;
  private idle = false;
  private closed = false;
  private pending: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly reading: Reading<T>,
    private readonly paths: Paths,
    private position: LogPosition,
  ) {
    this.rotated = new RotatedFiles(reading, paths.covered);
  }

  /** Finds the saved position, so that a replaced file is reported at once. */
  static async open<T>(
    reading: Reading<T>,
    saved: FilePosition | undefined,
    paths: Paths,
  ): Promise<FollowingReader<T>> {
    const { bookmark, ...rest } = saved ?? {};
    const position = {
      ...(bookmark && isInHole(bookmark) ? rest : saved),
      history: saved?.history ?? { past: [], sinceMs: 0 },
    };
    const reader = new FollowingReader(reading, paths, position);
    const begin = async (): Promise<Step<T>> => {
      if (!saved?.history) reader.position = { ...position, history: await reader.rotated.initialHistory() };
      return reader.locate();
    };
    while ((await reader.guarded(begin)) === 'waiting') await sleep(POLL_MS);
    if (!saved && reader.position.gone) reading.context.log.warn(`${reading.split} is gone, and is skipped.`);
    return reader;
  }

  read(): Promise<SourceBatch<T, FilePosition> | undefined> {
    const batch = this.poll();
    this.pending = batch.catch(() => {});
    return batch;
  }

  /** Of the file being read, without any that were rotated in after it. */
  async lag(): Promise<SplitLag | undefined> {
    return this.current?.cursor.lag();
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.pending;
    await this.drop();
  }

  private async poll(): Promise<SourceBatch<T, FilePosition> | undefined> {
    for (let polls = 0; ; ) {
      if (this.closed) throw new Error(`The reader of ${this.reading.split} is closed.`);
      if (this.position.superseded) return undefined;
      if (this.idle) await sleep(POLL_MS, undefined, { signal: this.reading.context.signal });
      const wasIdle = this.idle;
      const step = await this.guarded(() => this.step());
      this.idle = step === 'waiting' || step === 'caught-up';
      if (typeof step === 'object') return step;
      if (this.idle && (!wasIdle || ++polls >= POLLS_PER_READ)) {
        return { records: [], position: this.position, caughtUp: step === 'caught-up' };
      }
    }
  }

  /** When files change in mid-step, the position still holds: start again from it. */
  private async guarded(work: () => Promise<Step<T>>): Promise<Step<T>> {
    try {
      return await work();
    } catch (error) {
      await this.drop();
      if (error instanceof RewrittenError) return 'waiting';
      throw error;
    }
  }

  private async step(): Promise<Step<T>> {
    if (!this.current) return this.locate();
    const { cursor, stats, file } = this.current;
    const before = cursor.offset;
    const batch = await cursor.read(this.complete !== undefined);
    if (this.complete && cursor.drained) {
      const { history, target } = this.position;
      this.position =
        this.complete === 'continued'
          ? { history: await this.historyWith(this.current), target }
          : { bookmark: cursor.bookmark, inode: stats.ino, history, target, [this.complete]: true };
      await this.drop();
      return batch.at(this.position);
    }
    if (cursor.offset > before) {
      this.quietSince = undefined;
      const { bookmark, offset } = cursor;
      const { history, target } = this.position;
      if (offset >= this.knownEnd) this.knownEnd = offset + (await cursor.lag()).amount;
      const behind = offset < this.knownEnd || batch.full;
      if (!isInHole(bookmark))
        this.position = { bookmark, inode: stats.ino, history, target, ...(behind && { behind }) };
      return batch.at(this.position);
    }
    if (!cursor.drained) {
      this.quietSince = undefined;
      return 'again';
    }
    const live = await stat(this.reading.split).catch(ifMissing);
    const now = await file.stat();
    // All that was known to be there has been read, unless a line waits for its end.
    if (this.position.behind && (await cursor.lag()).amount === 0)
      this.position = { ...this.position, behind: undefined };
    if (live?.ino !== now.ino) return this.leave(this.current, live !== undefined);
    // A decompressor cannot be told that there is more.
    if (cursor.compressed && now.size !== stats.size) return this.drop().then(() => 'again');
    return 'caught-up';
  }

  private async locate(): Promise<Step<T>> {
    const { rotated, reading } = this;
    if (this.position.superseded) return 'again';
    const isPresent = (await stat(reading.split).catch(ifMissing)) !== undefined;
    if (!isPresent && performance.now() < this.searchedAt + SEARCH_MS) return 'caught-up';
    if (this.position.gone && (await rotated.isGone(this.position))) return this.foundNothing(isPresent);
    const { bookmark } = this.position;
    this.current = bookmark && (await rotated.unmoved(this.position));
    if (!this.current) await this.learnNumbering();
    if (bookmark) {
      this.current ??= await rotated.holding(this.position);
      // A second look, in case the first one fell into the middle of a rotation.
      this.current ??= await sleep(POLL_MS).then(() =>
        this.learnNumbering().then(() => rotated.holding(this.position)),
      );
      if (this.current) return this.found(this.current);
      const step = await this.giveUp(bookmark);
      if (step) return step;
    }
    this.current = await rotated.next(this.position);
    if (this.current) return (await isNumberedCopy(reading)) ? this.end() : this.found(this.current);
    if (!isPresent && (await rotated.isGone(this.position))) this.position = { ...this.position, gone: true };
    return this.foundNothing(isPresent);
  }

  private async found(current: OpenFile<T>): Promise<Step<T>> {
    const { gone: _, ...position } = this.position;
    const target = await targetOf(this.reading.split);
    // Earlier versions did not look beside a link's target, so their history lacks the files that were rotated there.
    if (target && position.bookmark && !position.target) position.history = await this.rotated.upTo(position, current);
    // The files of an earlier target come first.
    if (current.file.name === this.reading.split || !position.target) position.target = target;
    this.position = position;
    this.searchedAt = -Infinity;
    return 'again';
  }

  private foundNothing(isPresent: boolean): Step<T> {
    if (!isPresent) this.searchedAt = performance.now();
    return 'caught-up';
  }

  /** Deals with a bookmark that no file holds. Without a result, reading goes on with the next file. */
  private async giveUp(bookmark: Bookmark): Promise<Step<T> | undefined> {
    const { rotated, reading, position } = this;
    const { history, target, behind, gone } = position;
    const pastCopy = await rotated.pastShortCopy(position, bookmark);
    if (!pastCopy && !gone) {
      if (!behind && (await isSuperseded(reading))) return this.end();
      if (!behind && (await rotated.isGone(position))) {
        reading.context.log.warn(
          `${reading.split} is gone since the source '${reading.context.id}' read it to its end. If it grew after that, the rest is not read.`,
        );
        // The bookmark stays, in case the file comes back.
        this.position = { ...position, gone: true };
        return this.foundNothing(false);
      }
      reportReplaced(reading, bookmark, 'has been replaced, emptied or removed, with no rotated copy beside it,');
    }
    this.position = { history: pastCopy ?? history, target };
    return undefined;
  }

  /** Decides what to do at the end of a file that no longer bears the followed name. */
  private async leave(current: OpenFile<T>, nameIsTaken: boolean): Promise<Step<T>> {
    const { rotated } = this;
    const { nlink, ctimeMs } = await current.file.stat();
    this.quietSince ??= performance.now();
    const quietMs = Math.max(Date.now() - ctimeMs, performance.now() - this.quietSince);
    if (quietMs < QUIET_MS) return 'waiting';
    await this.learnNumbering();
    if (await isSuperseded(this.reading)) this.complete = 'superseded';
    else if (nlink === 0 && nameIsTaken) {
      // It was compressed, or saved anew under its name. Either way its content is to be found elsewhere.
      await this.drop();
      return 'again';
    } else if (nlink === 0) this.complete = 'continued';
    else {
      // Until the next file has content, the writer may still be using this one.
      const next = await rotated.next({ ...this.position, history: await this.historyWith(current) });
      await release(next);
      if (next) this.complete = 'continued';
      else if (!this.paths.isNamed && quietMs >= MOVED_QUIET_MS && (await rotated.isGone(this.position)))
        this.complete = 'gone';
    }
    return this.complete ? 'again' : 'caught-up';
  }

  private async end(): Promise<Step<T>> {
    await this.drop();
    this.position = { ...this.position, superseded: true };
    return { records: [], position: this.position };
  }

  private async learnNumbering(): Promise<void> {
    this.position = { ...this.position, history: await this.rotated.withNumbering(this.position) };
  }

  private async historyWith(current: OpenFile<T>): Promise<History> {
    return withPast(this.position.history, await startOf(current, current.cursor.start), await current.file.stat());
  }

  private async drop(): Promise<void> {
    const { current } = this;
    this.current = this.quietSince = this.complete = undefined;
    this.knownEnd = 0;
    await release(current);
  }
}
