import { childOf, unlessAborted, within } from '../../base/async/signal.js';
import { SetupError } from '../../base/errors.js';
import { InvariantError } from '../../base/invariants.js';
import { MAX_ENTRIES_ON_COMMIT, type SinkMeter } from '../../observe/meters.js';
import type { Link } from '../../storage/redis/link.js';
import { tailLogs } from '../../storage/redis/reads.js';
import type { SinkNode } from '../../streams/plan.js';
import type { SinkBatch, SinkWriter } from '../../streams/sink.js';
import { watchedWrite } from '../crashes/watched-batch.js';
import { sinkContextOf } from '../scope/connector-context.js';
import type { Control } from '../scope/control.js';
import { restarting } from '../scope/restarting.js';
import type { SessionScope } from '../scope/scope.js';
import { closeWhenOpen } from './closing.js';
import type { Acquired, Advance, Committer } from './committer.js';
import { LogBatch } from './log-batch.js';
import { Rejections } from './rejections.js';
import { provenBy } from './sink-position.js';

/** How long a write may go on once its sink is to move, before it is cut off. */
const STOP_PATIENCE_MS = 3000;
const BLOCK_MS = 100;

/**
 * Hands one lane of a sink its output log, as far as its delivery allows. Its stored position is the entry at which it
 * was last closed.
 */
export class SinkTask {
  readonly ended: Promise<void>;
  private readonly cutOff: AbortController;
  private readonly link: Link;
  private readonly task: string;
  private readonly lane: number;
  private readonly waitsForCheckpoints: boolean;
  private readonly meter: SinkMeter;
  private readonly rejections: Rejections;
  /** The cursor at which the lane's last owner left it. */
  private readonly takenOverAt: number;
  private cursor: number;
  private closedAt: number;
  /** The last entry that is known to be in the sink. It is ahead of the cursor after a crash or a restore. */
  private written = 0;
  /** A batch that failed is tried again as it was, so that it need not wait for its dead letters a second time. */
  private lastTry: { readonly cursor: number; readonly end: number } | undefined;
  /** The checkpoint whose output a savepoint last waited for, and an entry that covers it. */
  private awaited = { id: 0, end: 0 };
  private stopping = false;
  private committing: Promise<void> = Promise.resolve();

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    private readonly committer: Committer,
    private readonly node: SinkNode,
    acquired: Acquired,
  ) {
    this.cutOff = childOf(scope.signal);
    this.lane = scope.shardMap.ofTask(acquired.task);
    this.link = scope.shards(this.cutOff.signal).all[this.lane]!;
    this.task = acquired.task;
    this.cursor = acquired.cursor;
    this.takenOverAt = acquired.cursor;
    this.closedAt = Number(acquired.position?.toString() ?? -1);
    this.waitsForCheckpoints = node.delivery === 'exactly-once' && scope.plan.checkpoint !== undefined;
    this.meter = scope.metrics.sinks.get(node.id)!;
    this.rejections = new Rejections(scope, control, this.link, this.cutOff.signal);
    this.ended = this.run();
  }

  /** Whether everything that a checkpoint has released is delivered. */
  get isCaughtUp(): boolean {
    return this.cursor >= (this.control.released.sinks.get(this.task) ?? 0);
  }

  async stop(): Promise<void> {
    this.stopping = true;
    this.control.nudge();
    await within(STOP_PATIENCE_MS, this.ended);
    this.cutOff.abort(new Error('The sink is no longer written here.'));
    await this.ended;
    await this.committing;
  }

  private async run(): Promise<void> {
    const { signal } = this.cutOff;
    try {
      while (!this.stopping)
        await restarting(
          `The sink '${this.node.id}'`,
          this.scope,
          signal,
          () => this.openAndDeliver(),
          this.node.restart,
        );
    } catch (error) {
      if (!signal.aborted || error instanceof InvariantError) throw error;
    } finally {
      this.meter.errors.delete(this.task);
      this.cutOff.abort();
    }
  }

  /** Ends by closing the writer, which makes it publish whatever it was holding back. */
  private async openAndDeliver(): Promise<void> {
    if (this.stopping) return;
    const writing = childOf(this.cutOff.signal);
    const { signal } = writing;
    const opening = this.node.sink.open(sinkContextOf(this.scope, this.node.id, this.lane, signal));
    let closing: Promise<void> | undefined;
    try {
      const writer = await this.meter.time(() => unlessAborted(opening, signal));
      const lane = { sink: this.node.id, task: this.task, cursor: this.cursor };
      const proving = provenBy(writer.position, lane, this.scope, this.control.link);
      this.written = Math.max(this.written, await unlessAborted(proving, signal));
      // A write that failed is only known to work again once it has succeeded.
      if (this.lastTry?.cursor !== this.cursor) this.meter.errors.delete(this.task);
      while (!this.stopping && !this.mustPublish()) {
        const end = await this.nextEnd(signal);
        if (end > this.cursor) await this.deliver(writer, end, signal);
        else if (this.control.record.stage === 'flushing' && this.closedAt !== this.cursor) break;
      }
      closing = writer.close();
      await this.meter.time(() => unlessAborted(closing!, signal));
      await this.commit({ position: Buffer.from(String(this.cursor)) });
      this.closedAt = this.cursor;
    } catch (error) {
      if (!signal.aborted) this.meter.failed(this.task, error);
      throw error;
    } finally {
      writing.abort(new Error('The writer is closed.'));
      if (!closing) await closeWhenOpen(opening);
    }
    // A finished job's worker usually stops now, and need not open the sink again for that.
    while (!this.stopping && (await this.nextEnd(this.cutOff.signal)) <= this.cursor);
  }

  private mustPublish(): boolean {
    const { record, released } = this.control;
    if (record.publishing !== this.awaited.id && released.id >= record.publishing) {
      this.awaited = { id: record.publishing, end: record.publishing && (released.sinks.get(this.task) ?? 0) };
    }
    return Math.max(this.closedAt, 0) < this.awaited.end && this.cursor >= this.awaited.end;
  }

  /** The last entry that may be delivered, after a short wait if there is nothing new. */
  private async nextEnd(signal: AbortSignal): Promise<number> {
    if (!this.waitsForCheckpoints) {
      const entries = await tailLogs(
        this.link,
        [{ task: this.task, cursor: this.cursor }],
        MAX_ENTRIES_ON_COMMIT,
        BLOCK_MS,
      );
      return entries.at(-1)?.number ?? this.cursor;
    }
    if (this.isCaughtUp) await unlessAborted(this.control.polled.next(), signal);
    return this.control.released.sinks.get(this.task) ?? 0;
  }

  private async deliver(writer: SinkWriter<unknown>, end: number, signal: AbortSignal): Promise<void> {
    const { scope, node } = this;
    const skips = this.written > this.cursor;
    const tried = this.lastTry?.cursor === this.cursor ? this.lastTry : { cursor: this.cursor, end };
    this.lastTry = tried;
    const range = { task: this.task, cursor: this.cursor, end: skips ? Math.min(end, this.written) : tried.end };
    const batch = new LogBatch(scope, node.id, range, {
      link: this.link,
      lane: this.lane,
      released: this.waitsForCheckpoints,
      triedBefore: this.cursor === this.takenOverAt ? this.control.shards : undefined,
      keep: async (frames, count) => {
        await this.commit({ frames });
        if (this.waitsForCheckpoints) await this.rejections.checkpointed(tried, count);
      },
    });
    if (skips) {
      await batch.measure();
    } else {
      await this.meter.time(() => this.write(writer, batch, signal));
      if (!batch.isRead)
        throw new SetupError(`The sink '${node.id}' returned from write() without reading all of its batch.`);
      this.meter.delivered(batch.frames, scope.clock.now());
    }
    this.meter.errors.delete(this.task);
    await this.commit({ cursor: range.end, freedBytes: batch.bytes });
    scope.crashWatch.sealVerdicts((task) => task === this.task)?.();
  }

  private async write(writer: SinkWriter<unknown>, batch: LogBatch, signal: AbortSignal): Promise<void> {
    const { crashWatch } = this.scope;
    const { task, node, lane, cursor } = this;
    const write = (given: SinkBatch<unknown>): Promise<void> => writer.write(given);
    const work = { task, step: node.id, name: `the sink '${node.id}' (lane ${lane}, after entry ${cursor})` };
    crashWatch.addBusy(1);
    try {
      await unlessAborted(crashWatch.isOn ? watchedWrite(crashWatch, work, batch, write) : write(batch), signal);
    } finally {
      crashWatch.addBusy(-1);
    }
  }

  private async commit(advance: Partial<Advance>): Promise<void> {
    this.cutOff.signal.throwIfAborted();
    this.committing = this.committer.stage({ task: this.task, frames: [], ...advance });
    await this.committing;
    this.cursor = advance.cursor ?? this.cursor;
  }
}
