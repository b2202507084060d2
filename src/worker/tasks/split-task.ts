import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { childOf, unlessAborted } from '../../base/async/signal.js';
import { quoted } from '../../base/crash-watch.js';
import { messageOf } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { InvariantError } from '../../base/invariants.js';
import { Flow } from '../../dispatcher/flow.js';
import { Outbox } from '../../dispatcher/outbox.js';
import { SimilarKeys } from '../../dispatcher/similar-keys.js';
import { SplitMeter } from '../../observe/meters.js';
import { scoreFromText } from '../../state/tables.js';
import type { SourceNode } from '../../streams/plan.js';
import type { SourceBatch, SplitReader } from '../../streams/source.js';
import { SplitFeed } from '../../streams/split-feed.js';
import { decodeSplitPosition, encodeSplitPosition } from '../../streams/split-position.js';
import { sourceContextOf } from '../scope/connector-context.js';
import type { Control } from '../scope/control.js';
import { restarting } from '../scope/restarting.js';
import type { SessionScope } from '../scope/scope.js';
import { closeWhenOpen } from './closing.js';
import type { Acquired, Committer } from './committer.js';

/** While a split has more to read, its records are gathered up to these bounds, since large turns write each key less often. */
const GATHER_BYTES = 6 * 1024 * 1024;
const GATHER_BYTES_PER_SOURCE = 4 * GATHER_BYTES;
/** Near Redis's `maxmemory` the bound shrinks with the room that is left, down to this. */
const MIN_GATHER_BYTES = 256 * 1024;
const GATHER_MS = 250;
const MAX_GATHER_MS = 1000;
/** How long it reads before all else gets a chance. */
const STRETCH_MS = 2;

/** A worker compares the first keys of each source, and not those of each of its thousands of files. */
const KEYS_BY_SOURCE = new WeakMap<object, SimilarKeys>();

/** Reads one split, and commits its records together with its position. */
export class SplitTask {
  /** Resolves once the reader is closed. */
  readonly ended: Promise<void>;
  /** Resolves once the reader has been told of its last checkpoint, or is closed. */
  acknowledging: Promise<void> = Promise.resolve();
  private readonly stopping: AbortController;
  private readonly outbox: Outbox;
  private readonly feed: SplitFeed;
  private readonly meter: SplitMeter;
  private staged: Buffer;
  private committing: Promise<void> = Promise.resolve();
  private committed: Buffer | undefined;
  private uncommitted = 0;
  /** The reader is still open, but nothing that it gives is taken. */
  private isGivenUp = false;
  private gathering: NodeJS.Timeout | undefined;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    private readonly committer: Committer,
    private readonly node: SourceNode,
    private readonly split: string,
    private readonly acquired: Acquired,
  ) {
    this.stopping = childOf(scope.signal);
    this.outbox = new Outbox(scope.plan.keyGroups, scope.setAside.onDeadLetter, scope.shardMap.ofTask(acquired.task));
    const source = scope.metrics.sources.get(node.id)!;
    const keys = KEYS_BY_SOURCE.get(source) ?? new SimilarKeys(scope.log);
    KEYS_BY_SOURCE.set(source, keys);
    const to = { keys, flow: new Flow(this.outbox), outbox: this.outbox, log: scope.log, crashWatch: scope.crashWatch };
    this.feed = new SplitFeed(node, split, decodeSplitPosition(acquired.position), to);
    this.staged = Buffer.from(encodeSplitPosition(this.feed.position));
    this.committed = acquired.position;
    this.feed.lookAway();
    this.feed.position.idleIn = scope.session;
    if (!acquired.position) this.feed.position.status = 'unknown';
    this.meter = new SplitMeter(source, split, this.feed.position);
    this.ended = this.run();
  }

  /** Resolves once nothing more will be staged, and all that was is committed. */
  async stop(): Promise<void> {
    const { control } = this;
    // A split that has ended, or whose job is stopping, stays open without its lease to be told of its last checkpoint.
    if (control.isHalting && !control.leaving && this.feed.position.status !== 'done') {
      this.feed.lookAway();
      this.flush();
      this.isGivenUp = true;
      const close = (): void => this.stopping.abort(new Error('The split is no longer read here.'));
      control.polled.until(() => !control.isHalting).then(close, close);
    } else if (this.feed.position.status !== 'done' || control.leaving) {
      this.stopping.abort(new Error('The split is no longer read here.'));
      await this.ended;
    }
    this.flush();
    await this.committing;
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    try {
      if (this.feed.position.status === 'done') return;
      await restarting(
        `The split '${this.split}' of the source '${this.node.id}'`,
        this.scope,
        signal,
        () => this.read(),
        this.node.restart,
      );
    } catch (error) {
      if (!signal.aborted || error instanceof InvariantError) throw error;
    } finally {
      this.meter.close();
      this.stopping.abort();
    }
  }

  private async read(): Promise<void> {
    const { scope, control, feed, node } = this;
    const reading = childOf(this.stopping.signal);
    const { signal } = reading;
    const discovered = control.assignment.discovered.has(this.acquired.task);
    const context = sourceContextOf(scope, node.id, signal, discovered);
    this.meter.calling();
    const opening = node.source.open(this.split, clone(feed.position.reader), context);
    try {
      const reader = await unlessAborted(opening, signal);
      this.meter.opened(reader);
      const acknowledging = this.acknowledge(reader, signal).catch(() => {});
      this.acknowledging = acknowledging;
      await this.pump(reader, signal);
      await acknowledging;
    } catch (error) {
      if (!signal.aborted) this.meter.failed(error);
      throw error;
    } finally {
      feed.lookAway();
      this.flush();
      reading.abort(new Error('The reader is closed.'));
      await closeWhenOpen(opening);
    }
  }

  private async pump(reader: SplitReader<unknown>, signal: AbortSignal): Promise<void> {
    const { control, feed } = this;
    let pausedAt = performance.now();
    while (feed.position.status !== 'done') {
      if (this.mustWait()) {
        feed.lookAway();
        this.flush();
      }
      while (this.mustWait()) await unlessAborted(control.polled.next(), signal);
      const askedAt = this.meter.calling();
      const batch = await unlessAborted(this.readFrom(reader), signal);
      const readAt = performance.now();
      if (this.isGivenUp) await unlessAborted(new Promise(() => {}), signal);
      feed.alone = control.assignment.alone.has(this.acquired.task);
      if (batch) this.take(batch);
      else feed.end();
      if (batch) this.meter.took(batch, askedAt, readAt);
      else this.meter.close();
      // While workers keep dying, a batch is committed as soon as it is seen to leave no unhandled rejection.
      const isWatched = this.scope.crashWatch.isOn;
      if (isWatched) await setImmediate();
      if (!batch || batch.caughtUp || this.outbox.bytes >= this.gatherBytes() || isWatched) {
        // One commit is under way while the next is gathered.
        await unlessAborted(this.committing, signal);
        this.flush();
      } else {
        this.gather();
      }
      if (batch && !batch.caughtUp && performance.now() - pausedAt < STRETCH_MS) continue;
      await setImmediate();
      pausedAt = performance.now();
    }
  }

  /** A crash in a reader is reported with its split. Only the reader can set aside what it was decoding. */
  private readFrom(reader: SplitReader<unknown>): Promise<SourceBatch<unknown> | undefined> {
    const { crashWatch } = this.scope;
    if (!crashWatch.isOn) return reader.read();
    const { node, split, acquired } = this;
    const name = `the reader of the split ${quoted(split)} of '${node.id}' (${this.feed.origin.toString(36)})`;
    return crashWatch.observe({ task: acquired.task, step: node.id, name }, () => reader.read());
  }

  /** A batch that breaks off halfway is undone, with all that was gathered before it, and is read again. */
  private take(batch: SourceBatch<unknown>): void {
    this.scope.crashWatch.addBusy(1);
    try {
      this.feed.take(batch, this.scope.clock.now());
    } catch (error) {
      this.outbox.drain();
      Object.assign(this.feed.position, decodeSplitPosition(this.staged), { idleIn: this.scope.session });
      throw error;
    } finally {
      this.scope.crashWatch.addBusy(-1);
    }
  }

  private gatherBytes(): number {
    const { metrics, plan } = this.scope;
    const splits = metrics.sources.get(this.node.id)!.splits.size;
    // Two commits may be under way, and Redis holds several copies of the one that it is applying.
    const fitting = Math.max(MIN_GATHER_BYTES, this.control.levels.room / 8 / splits);
    return Math.min(GATHER_BYTES, GATHER_BYTES_PER_SOURCE / splits, plan.maxBacklogBytes / 2, fitting);
  }

  /** Sees to it that what has been read is committed, if the size bound is not reached in time. */
  private gather(): void {
    if (this.gathering) return;
    const { committer } = this;
    const [since, turnMsBefore] = [performance.now(), committer.turnMs];
    this.gathering = setInterval(() => {
      const waitedMs = performance.now() - since;
      // While this worker's turns take the time, they have enough to do, and smaller frames would only slow them.
      const isDue = waitedMs - (committer.turnMs - turnMsBefore) >= GATHER_MS || waitedMs >= MAX_GATHER_MS;
      // While an earlier commit is stuck, gathering goes on up to its size bound, where the pump waits.
      if (isDue && this.uncommitted === 0) this.flush();
    }, GATHER_MS / 4);
  }

  private mustWait(): boolean {
    const { control, node, feed } = this;
    if (control.backpressure.isFull || control.draining || control.isHalting || this.isGivenUp) return true;
    const { watermark, status } = feed.position;
    const maxDriftMs = node.timing?.maxDriftMs;
    if (maxDriftMs === undefined || status !== 'active' || watermark === -Infinity) return false;
    return control.record.slowest === '' || watermark > scoreFromText(control.record.slowest) + maxDriftMs;
  }

  private flush(): void {
    clearInterval(this.gathering);
    this.gathering = undefined;
    const position = Buffer.from(encodeSplitPosition(this.feed.position));
    const { frames } = this.outbox.drain();
    if (this.scope.signal.aborted || this.isGivenUp || (frames.length === 0 && position.equals(this.staged))) return;
    this.staged = position;
    this.uncommitted++;
    const settleVerdicts = this.scope.crashWatch.sealVerdicts((task) => task === this.acquired.task);
    this.committing = this.committer.stage({ task: this.acquired.task, position, frames }).then(() => {
      this.uncommitted--;
      this.committed = position;
      settleVerdicts?.();
    });
    this.scope.supervise(this.committing);
  }

  /** Tells the reader which position is safe, until that is the split's end. */
  private async acknowledge(reader: SplitReader<unknown>, signal: AbortSignal): Promise<void> {
    const { scope, control, node } = this;
    let acknowledged: Buffer | undefined;
    while (reader.checkpointed) {
      const safe = scope.plan.checkpoint ? control.released.splits.get(this.acquired.task) : this.committed;
      if (safe && !acknowledged?.equals(safe)) {
        acknowledged = safe;
        const { reader: position, status } = decodeSplitPosition(safe);
        try {
          if (position !== undefined) await unlessAborted(reader.checkpointed(position), signal);
        } catch (error) {
          signal.throwIfAborted();
          scope.log.warn(
            `The source '${node.id}' could not be told of a checkpoint, and is told again: ${messageOf(error)}`,
          );
          acknowledged = undefined;
          await sleep(1000, undefined, { signal });
          continue;
        }
        if (status === 'done') return;
      }
      if (control.record.halt === 'stopped' && safe === control.released.splits.get(this.acquired.task)) break;
      await unlessAborted(control.polled.next(), signal);
    }
  }
}
