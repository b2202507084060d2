import { childOf, unlessAborted } from '../../base/async/signal.js';
import { InvariantError } from '../../base/invariants.js';
import { inboxOf } from '../../dispatcher/tasks.js';
import type { Link } from '../../storage/redis/link.js';
import { type TailedEntry, tailLogs } from '../../storage/redis/reads.js';
import type { SessionScope } from '../scope/scope.js';
import type { Acquired, Committer } from './committer.js';
import { failOnGap } from './mailbox-reader.js';

const MAX_ENTRIES_PER_READ = 32;
/** Roughly how much one delivery appends, which bounds how long it blocks Redis. */
const DELIVERY_BYTES = 2 * 1024 * 1024;
const BLOCK_MS = 2000;

/**
 * Copies the relay log of a pair of shards into the receiving shard's mailboxes, and then acknowledges the entries by
 * committing its cursor on the sending shard. The receiver ignores entry numbers that it has seen, so the next owner
 * can safely deliver again whatever was not acknowledged.
 */
export class RelayTask {
  readonly ended: Promise<void>;
  private readonly stopping: AbortController;
  private readonly task: string;
  private cursor: number;
  private acknowledging: Promise<void> = Promise.resolve();

  constructor(
    private readonly scope: SessionScope,
    private readonly committer: Committer,
    private readonly pair: { from: number; to: number },
    private readonly receiver: Link,
    acquired: Acquired,
  ) {
    this.stopping = childOf(scope.signal);
    this.task = acquired.task;
    this.cursor = acquired.cursor;
    this.ended = this.run().catch((error: unknown) => {
      if (!this.stopping.signal.aborted || error instanceof InvariantError) throw error;
    });
  }

  /** Resolves once the task will stage nothing more, and everything that it has staged is committed. */
  async stop(): Promise<void> {
    this.stopping.abort(new Error('The relay log is no longer relayed here.'));
    await this.ended;
    await this.acknowledging;
  }

  private async run(): Promise<never> {
    const { scope, task } = this;
    const sender = scope.shards(this.stopping.signal).all[this.pair.from]!;
    for (;;) {
      const entries = await tailLogs(sender, [{ task, cursor: this.cursor }], MAX_ENTRIES_PER_READ, BLOCK_MS);
      const missing = entries.findIndex(({ number }, at) => number !== this.cursor + 1 + at);
      if (missing >= 0) await failOnGap(scope, sender, task, this.cursor + 1 + missing, () => true);
      for (let from = 0, to = 0; from < entries.length; from = to) {
        let bytes = 0;
        for (; to < entries.length && bytes < DELIVERY_BYTES; to++) bytes += entries[to]!.frame.length;
        await this.deliver(entries.slice(from, to), bytes);
      }
    }
  }

  private async deliver(entries: TailedEntry[], bytes: number): Promise<void> {
    const { from, to } = this.pair;
    const { number, fields } = entries.at(-1)!;
    // An entry's fields alternate between names and values: `f` is the frame, `e` the sender's epoch and `v` its
    // version.
    const [, , , epoch, , version] = fields;
    const delivering = this.receiver.run('deliver', {
      session: this.scope.session,
      inbox: inboxOf(from, to),
      first: this.cursor + 1,
      entries: entries.map(({ frame }) => frame),
      stamp: { shard: from, epoch: Number(String(epoch)), version: Number(String(version)) },
    });
    const stamp = await unlessAborted(delivering, this.stopping.signal);
    this.stopping.signal.throwIfAborted();
    this.cursor = number;
    this.acknowledging = this.committer.stage({
      task: this.task,
      cursor: number,
      freedBytes: bytes,
      frames: [],
      stamp,
    });
    this.scope.supervise(this.acknowledging);
  }
}
