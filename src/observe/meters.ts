import { type ErrorReport, reportOf } from '../base/describe.js';
import { redact } from '../base/log/secrets.js';
import { Latencies } from '../base/time/latencies.js';
import type { SourceBatch, SplitLag, SplitReader } from '../streams/source.js';

const MAX_ERROR_CHARS = 500;
const MAX_KEY_CHARS = 200;
/** A sink that has not been called for this long is taken to have had nothing to write. */
const SINK_IDLE_MS = 250;
/**
 * The most output log entries that an on-commit sink is given at once, unless it asks for more. A batch of any other
 * size counts as everything that was ready.
 */
export const MAX_ENTRIES_ON_COMMIT = 64;

/** An error's message for publishing: redacted, truncated and well-formed. */
export const errorText = (error: unknown): string =>
  redact(reportOf(error).message).slice(0, MAX_ERROR_CHARS).toWellFormed();

/** Like `errorText`, with the error's name in front unless that is just `Error`. */
export const failureText = ({ name, message }: Pick<ErrorReport, 'name' | 'message'>): string =>
  errorText(name === 'Error' ? message : `${name}: ${message}`);

/** A key for publishing, truncated if it is long. */
export const keyText = (key: string): string =>
  key.length > MAX_KEY_CHARS ? `${key.slice(0, MAX_KEY_CHARS).toWellFormed()}…` : key;

/** What one worker has measured of a source, over all the splits that it has read. */
export class SourceMeter {
  records = 0;
  /** Pieces of input that the source could not turn into a record. */
  rejected = 0;
  failures = 0;
  /** The working time of all its splits added up, so it can grow faster than the clock. */
  workMs = 0;
  backpressuredMs = 0;
  readonly splits = new Set<SplitMeter>();
  /** Why the coordinator, if it runs here, could not list the splits. */
  private listingError: string | undefined;

  get error(): string | undefined {
    return [...this.splits].find(({ error }) => error !== undefined)?.error ?? this.listingError;
  }

  get lag(): SplitLag | undefined {
    return sumOfLags(Array.from(this.splits, ({ lag }) => lag));
  }

  /**
   * Runs a listing of the splits. If it fails, its error is reported until a later listing succeeds or `signal` aborts.
   */
  async list<T>(listing: () => Promise<T>, signal: AbortSignal): Promise<T> {
    try {
      const splits = await listing();
      this.forgetListingError();
      return splits;
    } catch (error) {
      if (!signal.aborted) {
        this.failures++;
        this.listingError = errorText(error);
        signal.addEventListener('abort', this.forgetListingError, { once: true });
      }
      throw error;
    }
  }

  private readonly forgetListingError = (): void => {
    this.listingError = undefined;
  };
}

/** Adds up the lags that have the same unit as the first known one. */
export function sumOfLags(lags: (SplitLag | null | undefined)[]): SplitLag | undefined {
  const unit = lags.find(Boolean)?.unit;
  return unit && { unit, amount: lags.reduce((sum, lag) => sum + (lag?.unit === unit ? lag.amount : 0), 0) };
}

/** What this worker measures of one split while it reads it. */
export class SplitMeter {
  records = 0;
  lag: SplitLag | undefined;
  error: string | undefined;
  private reader: SplitReader<unknown> | undefined;
  /** Since when reads have given no records. Times in this class are by `performance.now()`. */
  private quietSince: number | undefined;
  /** When the pending `open` or `read` was called. */
  private calledAt: number | undefined;
  private isAskingLag = false;

  constructor(
    private readonly source: SourceMeter,
    readonly name: string,
    readonly position: { readonly watermark: number; readonly status: string },
  ) {
    source.splits.add(this);
  }

  get quietMs(): number {
    return this.quietSince === undefined ? 0 : performance.now() - this.quietSince;
  }

  get unansweredMs(): number {
    return this.calledAt === undefined ? 0 : performance.now() - this.calledAt;
  }

  /** Call it just before the split is opened or read. Returns the time, by `performance.now()`. */
  calling(): number {
    this.calledAt = performance.now();
    return this.calledAt;
  }

  opened(reader: SplitReader<unknown>): void {
    this.calledAt = undefined;
    this.reader = reader;
    void this.askLag();
  }

  /** Counts a batch. Reading it took from `askedAt` to `readAt`, and its stateless steps from `readAt` until now. */
  took({ records, rejected, caughtUp }: SourceBatch<unknown>, askedAt: number, readAt: number): void {
    const now = performance.now();
    this.records += records.length;
    this.source.records += records.length;
    this.source.rejected += rejected?.length ?? 0;
    this.calledAt = undefined;
    // The read counts as work only if the lag shows that input was available. Otherwise the reader may have been
    // waiting for input.
    const hadInput = !caughtUp && records.length > 0 && (this.lag?.amount ?? 0) > 0;
    this.source.workMs += now - (hadInput ? askedAt : readAt);
    this.quietSince = records.length > 0 ? undefined : (this.quietSince ?? now);
    this.error = undefined;
  }

  failed(error: unknown): void {
    this.source.failures++;
    this.reader = undefined;
    this.calledAt = undefined;
    this.error = errorText(error);
    this.quietSince ??= performance.now();
  }

  /**
   * Refreshes `lag` from the reader. Callers do not await this, and a reader that hangs is not asked again meanwhile.
   */
  async askLag(): Promise<void> {
    if (this.isAskingLag || !this.reader?.lag) return;
    this.isAskingLag = true;
    try {
      const lag = await this.reader.lag();
      this.lag = lag && Number.isFinite(lag.amount) && ['records', 'bytes'].includes(lag.unit) ? lag : undefined;
    } catch {
      // The last known lag stays, so that an outage does not look like having caught up.
    } finally {
      this.isAskingLag = false;
    }
  }

  close(): void {
    this.source.splits.delete(this);
  }
}

/** What one worker has measured of a sink, over all the lanes that it has written. */
export class SinkMeter {
  records = 0;
  failures = 0;
  readonly latencies = new Latencies();
  /** By task: the error for which each failing lane is being reopened. */
  readonly errors = new Map<string, string>();
  /** How many calls of the sink are pending, over all lanes. */
  private writes = 0;
  private writingSince = 0;
  private writtenMs = 0;
  private writtenAt = -Infinity;
  /** The start of the last write whose batch held all the output that was ready. */
  private tookAllAt = performance.now();
  /** When the most recently delivered records entered the job, by the job's clock. Infinity after an idle time. */
  private deliveredEnteredAt = Infinity;

  /** The total time during which at least one lane was writing. */
  get workMs(): number {
    return this.writtenMs + (this.writes > 0 ? performance.now() - this.writingSince : 0);
  }

  /**
   * Estimates how long the oldest undelivered record has waited for the sink. That record is no older than the last one
   * delivered, and was not ready yet at `tookAllAt`. `now` is by the job's clock.
   */
  oldestWaitingMs(now: number): number {
    const at = performance.now();
    if (this.writes === 0 && at - this.writtenAt > SINK_IDLE_MS) return 0;
    const queuedMs = Math.min(now - this.deliveredEnteredAt, at - this.tookAllAt);
    return Math.max(0, this.writes > 0 ? at - this.writingSince : 0, queuedMs);
  }

  /** Times a call of the sink: its `open`, or a writer's `write` or `close`. */
  async time<T>(call: () => Promise<T>): Promise<T> {
    if (this.writes++ === 0) {
      this.writingSince = performance.now();
      if (this.writingSince - this.writtenAt > SINK_IDLE_MS) this.deliveredEnteredAt = Infinity;
    }
    try {
      return await call();
    } finally {
      this.writtenAt = performance.now();
      if (--this.writes === 0) this.writtenMs += this.writtenAt - this.writingSince;
    }
  }

  /** Counts a delivered batch. `frames` has, for each frame, when its records entered the job and how many they are. */
  delivered(frames: [enteredAt: number | undefined, records: number][], now: number): void {
    if (frames.length !== MAX_ENTRIES_ON_COMMIT) this.tookAllAt = this.writingSince;
    for (const [enteredAt, records] of frames) {
      this.records += records;
      if (enteredAt === undefined) continue;
      this.latencies.add(now - enteredAt, records);
      this.deliveredEnteredAt = enteredAt;
    }
  }

  failed(task: string, error: unknown): void {
    this.failures++;
    this.errors.set(task, errorText(error));
  }
}
