import { setImmediate } from 'node:timers/promises';
import type { Signal } from '../../base/async/signal.js';
import { groupTask } from '../../dispatcher/tasks.js';
import type { Engine } from '../../engine/engine.js';
import type { KeyGroup } from '../../engine/key-group.js';
import { MailboxGap } from '../../engine/mailbox.js';
import { Fenced, isRefusal, type Link } from '../../storage/redis/link.js';
import { type MailboxNotice, Notices } from '../../storage/redis/notices.js';
import { TAIL_BYTES, tailLogs } from '../../storage/redis/reads.js';
import type { SessionScope } from '../scope/scope.js';

/** How much of the mailboxes is read ahead of the turns, over all groups. The more there is, the fewer writes it takes. */
const READ_AHEAD_BYTES = 16 * 1024 * 1024;
/** A group with a hot key may use the share of so many that have nothing to read. */
const MAX_SHARES = 16;
/** Each group may go past its share by one read, so this bounds them all together. */
const MAX_HELD_BYTES = 4 * READ_AHEAD_BYTES;
const MAX_ENTRIES_PER_READ = 256;
/** A group that has just been acquired waits for the read in progress, at most this long. */
const BLOCK_MS = 200;
/** The net under a notice that was lost. */
const SWEEP_EVERY_MS = 1000;

/**
 * Keeps the mailboxes of one shard's owned groups read ahead. While they are behind it sweeps, with one read over all
 * of them. Once they have caught up it follows the session's notices, which costs nothing per group.
 */
export class MailboxReader {
  private readonly link: Link;
  private readonly notices: Notices;
  private count = 4;
  private shares = 1;
  /** The last group that a sweep got entries for. The next sweep starts after it, since a read may stop at a size. */
  private lastServed: KeyGroup | undefined;
  /** The groups of the last sweep. */
  private swept = new Set<KeyGroup>();

  constructor(
    private readonly scope: SessionScope,
    private readonly shard: number,
    private readonly engine: Engine,
    private readonly signals: { arrived: Signal; turned: Signal },
  ) {
    this.link = scope.shards().all[shard]!;
    this.notices = new Notices(this.link, scope.session);
  }

  async run(): Promise<never> {
    for (;;) {
      // A link connects when it is first used, and a shard in which nothing is held needs none.
      if (this.groups().length === 0) await this.signals.turned.next(BLOCK_MS);
      else if (await this.sweep()) await this.follow();
    }
  }

  private get share(): number {
    return (this.shares * READ_AHEAD_BYTES) / this.engine.groups.size;
  }

  private groups(): KeyGroup[] {
    const [first, end] = this.scope.shardMap.rangeOf(this.shard);
    return [...this.engine.groups.values()].filter(({ index, leaving }) => !leaving && index >= first && index < end);
  }

  /** Returns whether every mailbox has been read to its end. */
  private async sweep(): Promise<boolean> {
    const { scope, link, share, count } = this;
    const groups = this.groups();
    this.swept = new Set(groups);
    const start = groups.indexOf(this.lastServed!) + 1;
    const hasRoom = groups.reduce((sum, { mailbox }) => sum + mailbox.bytes, 0) < MAX_HELD_BYTES;
    const hungry = new Map(
      [...groups.slice(start), ...groups.slice(0, start)]
        .filter(({ mailbox }) => hasRoom && mailbox.bytes < share)
        .map((group) => [groupTask(group.index), group]),
    );
    const cursors = Array.from(hungry, ([task, { mailbox }]) => ({ task, cursor: mailbox.received }));
    const entries = hungry.size === 0 ? [] : await tailLogs(link, cursors, count, undefined);
    let isAtEnd = hungry.size === groups.length;
    let bytes = 0;
    for (const [at, { task, number, frame }] of entries.entries()) {
      const group = hungry.get(task)!;
      try {
        group.mailbox.receive(number, frame);
      } catch (error) {
        if (!(error instanceof MailboxGap)) throw error;
        await explainGap(scope, link, task, group.mailbox.received + 1, () => !group.leaving);
      }
      if (entries[at - count + 1]?.task === task) isAtEnd = false;
      bytes += frame.length;
      this.lastServed = group;
    }
    if (bytes >= TAIL_BYTES) isAtEnd = false;
    if (entries.length > 0) {
      const busy = groups.length - hungry.size + new Set(entries.map(({ task }) => task)).size;
      this.shares = Math.min(MAX_SHARES, groups.length / busy);
      this.count = Math.max(
        1,
        Math.min(MAX_ENTRIES_PER_READ, 2 * count, Math.ceil((this.share * entries.length) / bytes)),
      );
      this.signals.arrived.raise();
    } else if (!isAtEnd) {
      await this.signals.turned.next(BLOCK_MS);
    }
    return isAtEnd;
  }

  /** Returns when a sweep is needed. */
  private async follow(): Promise<void> {
    const sweepAt = performance.now() + SWEEP_EVERY_MS;
    for (let lookAt = 0, now = performance.now(); now < sweepAt; now = performance.now()) {
      if (now >= lookAt) {
        if (this.groups().some((group) => !this.swept.has(group))) return;
        lookAt = now + BLOCK_MS;
      }
      const additions = await this.notices.next(Math.ceil(lookAt - now));
      if (!additions?.every((addition) => this.take(addition))) return;
      // The turn goes first, so that its commit does not queue behind the next read.
      if (additions.length > 0) await setImmediate();
    }
  }

  /** Returns false if the entry has to be read from its mailbox. */
  private take({ group: index, number, frame }: MailboxNotice): boolean {
    const group = this.engine.groups.get(index);
    if (!group || group.leaving || number <= group.mailbox.received) return true;
    const { mailbox } = group;
    if (!frame || number > mailbox.received + 1 || mailbox.bytes >= this.share) return false;
    mailbox.receive(number, frame);
    this.signals.arrived.raise();
    return true;
  }
}

/** A gap is harmless if the task has moved on to another owner. Otherwise the fenced read tells which fault it is. */
export async function explainGap(
  scope: SessionScope,
  link: Link,
  task: string,
  missing: number,
  stillOwned: () => boolean,
): Promise<void> {
  if (!stillOwned()) return;
  const requests = [{ task, first: missing, last: missing }];
  await link.run('read-log', { session: scope.session, requests, maxBytes: 1 }).catch((error: unknown) => {
    if (!isRefusal(error, 'TRIMMED')) throw error;
  });
  if (stillOwned()) throw new Fenced(`entry ${missing} of ${task} is missing`);
}
