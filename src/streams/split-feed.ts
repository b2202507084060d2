import { type CrashWatch, quoted } from '../base/crash-watch.js';
import { show } from '../base/describe.js';
import { Copier } from '../base/encoding/storable.js';
import { SetupError } from '../base/errors.js';
import type { Logger } from '../base/log/log.js';
import { unitMismatch } from '../base/time/unit-mismatch.js';
import type { Flow, RecordMetadata } from '../dispatcher/flow.js';
import { descend, originOf } from '../dispatcher/lineage.js';
import type { Outbox } from '../dispatcher/outbox.js';
import { SimilarKeys } from '../dispatcher/similar-keys.js';
import { splitTask } from '../dispatcher/tasks.js';
import type { SourceNode } from './plan.js';
import type { SourceBatch } from './source.js';
import type { SplitPosition } from './split-position.js';

/** Turns one split's batches into messages, and keeps its position and watermark. It does no I/O. */
export class SplitFeed implements RecordMetadata {
  readonly producer: string;
  readonly keys: SimilarKeys;
  time: number | undefined;
  watermark: number | undefined;
  enteredAt: number | undefined;
  origin: number;
  sequence = 0;
  branches = 0;
  /** Whether the source has no other split, so that this one's watermark is the source's. */
  alone = false;
  private batch: SourceBatch<unknown> | undefined;
  private index = 0;
  private quietSince: { at: number; watermark: number } | undefined;
  private warned = false;

  constructor(
    private readonly node: SourceNode,
    readonly part: string,
    readonly position: SplitPosition,
    private readonly to: { flow: Flow; outbox: Outbox; log: Logger; crashWatch?: CrashWatch; keys?: SimilarKeys },
  ) {
    this.producer = node.id;
    this.keys = to.keys ?? new SimilarKeys(to.log);
    const origin = originOf(`${node.id}:${part}`);
    // A split that comes back under a forgotten name has other records, which need other ids.
    this.origin = position.era ? descend(origin, -position.era) : origin;
  }

  /** If this throws, the position and the outbox may disagree, and neither may be committed. */
  take(batch: SourceBatch<unknown>, now: number): void {
    const { position, node } = this;
    if (!Number.isInteger(batch.records?.length)) {
      throw new SetupError(`The source '${node.id}' gave ${show(batch.records)} as a batch's records, not an array.`);
    }
    position.reader = this.storablePosition(batch.position);
    for (const { raw, place, error } of batch.rejected ?? []) {
      this.to.outbox.deadLetter({ operator: node.id, value: raw, place, error });
    }
    const watch = this.to.crashWatch;
    this.batch = batch;
    this.enteredAt = now;
    for (this.index = 0; this.index < batch.records.length; this.index++) {
      const record = batch.records[this.index];
      this.sequence = position.records++;
      this.branches = 0;
      if (watch?.isOn) this.sendWatched(watch, record, now);
      else this.send(record, now);
      watch?.pulse();
    }
    this.batch = undefined;
    if (batch.records.length > 0 || !batch.caughtUp) this.quietSince = undefined;
    if (batch.records.length > 0 || (batch.caughtUp && position.status === 'unknown')) position.status = 'active';
    if (batch.caughtUp) this.beQuiet(now);
  }

  /** Nobody reads the split for a while, so it counts as idle again only when a reader has found it still quiet. */
  lookAway(): void {
    if (this.position.status === 'idle') this.position.status = 'unknown';
  }

  end(): void {
    this.position.status = 'done';
  }

  place(): string | undefined {
    try {
      const place = this.batch?.placeOf?.(this.index);
      if (typeof place === 'string') return place.toWellFormed();
    } catch {
      // The dead letter matters more than the source's own words for its place.
    }
    return `record ${this.sequence + 1} of the split '${this.part}'`;
  }

  private send(record: unknown, now: number): void {
    if (!this.node.timing || this.stamp(record, now)) this.to.flow.push(this.node.outlet, record, this);
  }

  private sendWatched(watch: CrashWatch, record: unknown, now: number): void {
    const { id } = this.node;
    const name = `record ${this.sequence + 1} of the split ${quoted(this.part)} of '${id}' (${this.origin.toString(36)})`;
    const error = watch.run({ task: splitTask(id, this.part), step: id, name }, () => this.send(record, now));
    if (error) this.to.outbox.deadLetter({ operator: id, value: record, place: this.place(), error });
  }

  /** Gives the record its time and the watermark that stood before it. Returns false if it was set aside. */
  private stamp(record: unknown, now: number): boolean {
    const { position, node } = this;
    const timing = node.timing!;
    let time: number;
    try {
      time = timing.timeOf(record, now);
      if (timing.maxFutureMs !== undefined && time > now + timing.maxFutureMs) {
        throw new Error(
          `The event time ${time} is ${time - now} ms ahead of the clock, more than eventTime.maxFuture allows.`,
        );
      }
    } catch (error) {
      this.to.outbox.deadLetter({ operator: node.id, value: record, place: this.place(), error });
      return false;
    }
    const mismatch = this.warned || timing.byClock ? undefined : unitMismatch(time, timing.unit, 'eventTime.unit');
    if (mismatch) {
      this.warned = true;
      this.to.log.warn(`The event times of the source '${node.id}', ${mismatch}`);
    }
    // The clock may have been set back, or be another worker's.
    if (timing.byClock) time = Math.max(time, position.watermark + 1);
    this.time = time;
    this.watermark = this.alone && position.watermark > -Infinity ? position.watermark : undefined;
    position.watermark = Math.max(position.watermark, time - timing.outOfOrderMs - 1);
    return true;
  }

  private beQuiet(now: number): void {
    const { position } = this;
    const { idleAfterMs = Infinity, closeQuietAfterMs = Infinity, byClock } = this.node.timing ?? {};
    if (byClock) position.watermark = Math.max(position.watermark, now - 1);
    this.quietSince ??= { at: now, watermark: position.watermark };
    const quietMs = now - this.quietSince.at;
    const followsClock = quietMs >= closeQuietAfterMs;
    if (followsClock && position.watermark > -Infinity) {
      position.watermark = Math.max(position.watermark, this.quietSince.watermark + quietMs);
    } else if (followsClock || quietMs >= idleAfterMs) {
      position.status = 'idle';
    }
  }

  private storablePosition(position: unknown): unknown {
    try {
      return new Copier().copy(position, 'The position of the source', this.node.id);
    } catch (error) {
      throw new SetupError((error as Error).message);
    }
  }
}
