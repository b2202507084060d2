import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SourceBatch, SplitLag, SplitReader } from '../../source.js';
import { ifMissing } from '../fs-errors.js';
import type { Reading } from './file-cursor.js';
import { markOf } from './fingerprint.js';
import { type FilePosition, reportReplaced } from './position.js';
import { type History, type OpenFile, RotatedFiles, release, withPast } from './rotated-files.js';
import { RewrittenError } from './stored-file.js';

const POLL_MS = 100;
const POLLS_PER_READ = 3;
/** How long a rotated file must lie still before it is left. Its writers may not all have moved on at once. */
const QUIET_MS = 1000;

type Step<T> = SourceBatch<T, FilePosition> | 'again' | 'waiting' | 'caught-up';

/** Reads a file for ever, through growth and rotation. */
export class FollowingReader<T> implements SplitReader<T, FilePosition> {
  private readonly rotated: RotatedFiles<T>;
  private current: OpenFile<T> | undefined;
  /** Whether the current file is known to be complete. */
  private complete = false;
  private quietSince: number | undefined;
  private idle = false;
  private closed = false;
  private pending: Promise<unknown> = Promise.resolve();

  /** `wanted` names the rotated files to read first, if the log is new to the job. */
  constructor(
    private readonly reading: Reading<T>,
    private position: FilePosition,
    private readonly wanted: () => Promise<ReadonlySet<string>>,
  ) {
    this.rotated = new RotatedFiles(reading);
  }

  /** Finds the saved position, so that a replaced file is reported at once. */
  async start(): Promise<this> {
    while ((await this.guarded(() => this.locate())) === 'waiting') await sleep(POLL_MS);
    return this;
  }

  read(): Promise<SourceBatch<T, FilePosition>> {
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

  private async poll(): Promise<SourceBatch<T, FilePosition>> {
    for (let polls = 0; ; ) {
      if (this.closed) throw new Error(`The reader of ${this.reading.split} is closed.`);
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
    const batch = await cursor.read(this.complete);
    if (this.complete && cursor.drained) {
      this.position = { history: await this.historyWith(this.current) };
      await this.drop();
      return batch.at(this.position);
    }
    if (cursor.offset > before) {
      this.quietSince = undefined;
      this.position = { bookmark: cursor.bookmark, inode: stats.ino, history: this.position.history };
      return batch.at(this.position);
    }
    if (!cursor.drained) {
      this.quietSince = undefined;
      return 'again';
    }
    const live = await stat(this.reading.split).catch(ifMissing);
    const now = await file.stat();
    if (live?.ino !== now.ino) return this.leave(this.current, live !== undefined);
    // A decompressor cannot be told that there is more.
    if (cursor.compressed && now.size !== stats.size) return this.drop().then(() => 'again');
    return 'caught-up';
  }

  private async locate(): Promise<Step<T>> {
    const { rotated, reading } = this;
    const { bookmark, inode } = this.position;
    let history = this.position.history ?? (await rotated.initialHistory(this.wanted));
    this.position = this.position.history ? this.position : { ...this.position, history };
    if (bookmark) {
      this.current = await rotated.holding(bookmark, inode);
      // A second look, in case the first one fell into the middle of a rotation.
      this.current ??= await sleep(POLL_MS).then(() => rotated.holding(bookmark, inode));
      if (this.current) return 'again';
      const copy = await rotated.shortCopy(bookmark);
      if (copy) history = withPast(history, bookmark.head, copy.stats);
      else reportReplaced(reading, bookmark, 'has been replaced, emptied or removed, with no rotated copy beside it,');
      this.position = { history };
    }
    this.current = await rotated.next(history);
    return this.current ? 'again' : 'caught-up';
  }

  /** Decides what to do at the end of a file that no longer bears the followed name. */
  private async leave(current: OpenFile<T>, nameIsTaken: boolean): Promise<Step<T>> {
    const { nlink, ctimeMs } = await current.file.stat();
    this.quietSince ??= performance.now();
    if (Date.now() - ctimeMs < QUIET_MS && performance.now() - this.quietSince < QUIET_MS) return 'waiting';
    if (nlink === 0 && nameIsTaken) {
      // It was compressed, or saved anew under its name. Either way its content is to be found elsewhere.
      await this.drop();
      return 'again';
    }
    // Until the next file has content, the writer may still be using this one.
    const next = nlink === 0 ? undefined : await this.rotated.next(await this.historyWith(current));
    await release(next);
    this.complete = nlink === 0 || next !== undefined;
    return this.complete ? 'again' : 'caught-up';
  }

  private async historyWith({ cursor, file }: OpenFile<T>): Promise<History> {
    return withPast(this.position.history!, markOf(cursor.start), await file.stat());
  }

  private async drop(): Promise<void> {
    const { current } = this;
    this.current = this.quietSince = undefined;
    this.complete = false;
    await release(current);
  }
}
