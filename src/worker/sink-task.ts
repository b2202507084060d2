import type { SinkChunk, SinkContext, SinkWriter } from '../connectors/sink.js';
import { decodeMessages } from '../dispatcher/frame.js';
import { Outbox } from '../dispatcher/outbox.js';
import { SetupError } from '../errors.js';
import type { Link } from '../redis/link.js';
import { readLogs, tailLogs } from '../redis/reads.js';
import { childOf, unlessAborted, within } from '../signal.js';
import type { SinkNode } from '../streams/plan.js';
import type { Acquired, Advance, Committer } from './committer.js';
import type { Control } from './control.js';
import { restarting } from './restarting.js';
import type { SessionScope } from './scope.js';
import { formatSinkPosition, provenEntry } from './sink-position.js';

/** How long a write may go on once its sink is to move, before it is cut off. */
const STOP_PATIENCE_MS = 3000;
const CLOSE_PATIENCE_MS = 2000;
const BLOCK_MS = 100;
const MAX_ENTRIES_ON_COMMIT = 64;

export function sinkContextOf(
  scope: Pick<SessionScope, 'plan' | 'instance' | 'log'>,
  id: string,
  signal: AbortSignal,
): SinkContext {
  return { job: scope.plan.name, id, instance: scope.instance, lane: 0, signal, log: scope.log };
}

/** Hands a sink its output log, as far as its delivery allows. Its stored position is the entry at which it was last closed. */
export class SinkTask {
  readonly ended: Promise<void>;
  private readonly cutOff: AbortController;
  private readonly link: Link;
  private readonly task: string;
  private readonly waitsForCheckpoints: boolean;
  private cursor: number;
  private closedAt: number;
  /** The last entry that is known to be in the sink. It is ahead of the cursor after a crash or a restore. */
  private written = 0;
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
    this.link = scope.link(this.cutOff.signal);
    this.task = acquired.task;
    this.cursor = acquired.cursor;
    this.closedAt = Number(acquired.position?.toString() ?? -1);
    this.waitsForCheckpoints = node.delivery === 'exactly-once' && scope.plan.checkpoint !== undefined;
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
        await restarting(`The sink '${this.node.id}'`, this.scope.log, signal, () => this.openAndDeliver());
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      this.cutOff.abort();
    }
  }

  /** Ends by closing the writer, which makes it publish whatever it was holding back. */
  private async openAndDeliver(): Promise<void> {
    if (this.stopping) return;
    const writing = childOf(this.cutOff.signal);
    const { signal } = writing;
    const opening = this.node.sink.open(sinkContextOf(this.scope, this.node.id, signal));
    let closing: Promise<void> | undefined;
    try {
      const writer = await unlessAborted(opening, signal);
      this.written = Math.max(this.written, provenEntry(writer.position, this.scope));
      while (!this.stopping) {
        const end = await this.nextEnd(signal);
        if (end > this.cursor) await this.deliver(writer, end, signal);
        else if (this.control.record.stage === 'flushing' && this.closedAt !== this.cursor) break;
      }
      closing = writer.close();
      await unlessAborted(closing, signal);
      await this.commit({ position: Buffer.from(String(this.cursor)) });
      this.closedAt = this.cursor;
    } finally {
      writing.abort(new Error('The writer is closed.'));
      if (!closing)
        await within(
          CLOSE_PATIENCE_MS,
          opening.then((writer) => writer.close()),
        );
    }
    // A finished job's worker usually stops now, and need not open the sink again for that.
    while (!this.stopping && (await this.nextEnd(this.cutOff.signal)) <= this.cursor);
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
    const rejected = new Outbox(scope.plan.keyGroups, scope.setAside.onDeadLetter);
    const tally = { bytes: 0, records: 0, complete: false };
    if (this.written > this.cursor) {
      // Only the size is needed, to take it off the undelivered output.
      const upTo = Math.min(end, this.written);
      for await (const entries of readLogs(this.link, scope.session, [
        { task: this.task, cursor: this.cursor, end: upTo },
      ])) {
        for (const { frame } of entries) tally.bytes += frame.length;
      }
      return this.commit({ cursor: upTo, freedBytes: tally.bytes });
    }
    const write = writer.write({
      chunks: this.chunks(end, tally, rejected),
      position: formatSinkPosition({ ...scope, entry: end, released: this.waitsForCheckpoints }),
      reject: (value, error) => {
        rejected.deadLetter({ operator: node.id, value, error });
        if (!tally.complete) return;
        const kept = this.commit({ frames: rejected.drain().frames });
        // A sink need not await it; if it fails, so does the commit that follows the write.
        kept.catch(() => {});
        return kept;
      },
    });
    await unlessAborted(write, signal);
    if (!tally.complete)
      throw new SetupError(`The sink '${node.id}' returned from write() without reading all of its batch.`);
    scope.metrics.sinkRecords.inc({ sink: node.id }, tally.records);
    await this.commit({ cursor: end, freedBytes: tally.bytes });
  }

  private async *chunks(
    end: number,
    tally: { bytes: number; records: number; complete: boolean },
    rejected: Outbox,
  ): AsyncGenerator<SinkChunk<unknown>> {
    const { session, instance, generation } = this.scope;
    // Entry numbers that no checkpoint has released may stand for other output after a restore.
    const prefix = this.waitsForCheckpoints ? `${instance}-0` : `${instance}-0-${generation}`;
    for await (const entries of readLogs(this.link, session, [{ task: this.task, cursor: this.cursor, end }])) {
      for (const { number, frame } of entries) {
        const messages = decodeMessages(frame);
        tally.bytes += frame.length;
        tally.records += messages.length;
        yield {
          records: messages.map(({ value }) => value),
          times: messages.map(({ time }) => time),
          idOf: (index) => `${prefix}-${number}-${index}`,
        };
      }
      // Once the sink has stored its position, these records are never seen again, so their dead letters go first.
      while (rejected.bytes > 0) await this.commit({ frames: rejected.drain().frames });
    }
    tally.complete = true;
  }

  private async commit(advance: Partial<Advance>): Promise<void> {
    this.cutOff.signal.throwIfAborted();
    this.committing = this.committer.stage({ task: this.task, frames: [], ...advance });
    await this.committing;
    this.cursor = advance.cursor ?? this.cursor;
  }
}
