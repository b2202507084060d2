import type { SourceBatch, SplitLag, SplitReader } from '../connectors/source.js';
import { reportOf } from '../describe.js';
import { redact } from '../log/secrets.js';
import { Latencies } from '../time/latencies.js';

const MAX_ERROR_CHARS = 500;

/** An error as it is published. */
export const errorText = (error: unknown): string =>
  redact(reportOf(error).message).slice(0, MAX_ERROR_CHARS).toWellFormed();

/** What one worker has measured of a source, over all the splits that it has read. */
export class SourceMeter {
  records = 0;
  failures = 0;
  /** The time of its splits added up, so it can pass faster than the clock. */
  workMs = 0;
  backpressuredMs = 0;
  readonly splits = new Set<SplitMeter>();

  get error(): string | undefined {
    return [...this.splits].find(({ error }) => error !== undefined)?.error;
  }

  get lag(): SplitLag | undefined {
    return sumOfLags(Array.from(this.splits, ({ lag }) => lag));
  }
}

export function sumOfLags(lags: (SplitLag | null | undefined)[]): SplitLag | undefined {
  const unit = lags.find(Boolean)?.unit;
  return unit && { unit, amount: lags.reduce((sum, lag) => sum + (lag?.unit === unit ? lag.amount : 0), 0) };
}

/** One split, while this worker reads it. */
export class SplitMeter {
  records = 0;
  lag: SplitLag | undefined;
  error: string | undefined;
  private reader: SplitReader<unknown> | undefined;
  private quietSince: number | undefined;
  private isAsking = false;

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

  opened(reader: SplitReader<unknown>): void {
    this.reader = reader;
    void this.askLag();
  }

  /** The read of a batch took from `askedAt` to `readAt`, and the stateless steps from then until now. */
  took({ records, caughtUp }: SourceBatch<unknown>, askedAt: number, readAt: number): void {
    const now = performance.now();
    this.records += records.length;
    this.source.records += records.length;
    // A reader that has caught up may have spent its time waiting.
    this.source.workMs += now - (caughtUp || records.length === 0 ? readAt : askedAt);
    this.quietSince = records.length > 0 ? undefined : (this.quietSince ?? now);
    this.error = undefined;
  }

  failed(error: unknown): void {
    this.source.failures++;
    this.reader = undefined;
    this.error = errorText(error);
    this.quietSince ??= performance.now();
  }

  /** Nothing waits for the answer, and a reader that hangs is not asked again meanwhile. */
  async askLag(): Promise<void> {
    if (this.isAsking || !this.reader?.lag) return;
    this.isAsking = true;
    try {
      const lag = await this.reader.lag();
      this.lag = lag && Number.isFinite(lag.amount) && ['records', 'bytes'].includes(lag.unit) ? lag : undefined;
    } catch {
      // The last answer stands, so that an outage does not look like having caught up.
    } finally {
      this.isAsking = false;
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
  /** Why each failing lane is being opened again. */
  readonly errors = new Map<string, string>();
  private writes = 0;
  private writingSince = 0;
  private writtenMs = 0;

  /** How long any of its lanes has been writing. */
  get workMs(): number {
    return this.writtenMs + (this.writes > 0 ? performance.now() - this.writingSince : 0);
  }

  async time(write: () => Promise<void>): Promise<void> {
    if (this.writes++ === 0) this.writingSince = performance.now();
    try {
      await write();
    } finally {
      if (--this.writes === 0) this.writtenMs += performance.now() - this.writingSince;
    }
  }

  /** `frames` has, for each frame of a batch, when its records entered the job and how many they are. */
  delivered(frames: [enteredAt: number | undefined, records: number][], now: number): void {
    for (const [enteredAt, records] of frames) {
      this.records += records;
      if (enteredAt !== undefined) this.latencies.add(now - enteredAt, records);
    }
  }

  failed(task: string, error: unknown): void {
    this.failures++;
    this.errors.set(task, errorText(error));
  }
}
