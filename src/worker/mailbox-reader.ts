import type { Engine } from '../actors/engine.js';
import { MailboxGap } from '../actors/mailbox.js';
import { groupTask } from '../dispatcher/tasks.js';
import { Fenced, isRefusal, type Link } from '../redis/link.js';
import { tailLogs } from '../redis/reads.js';
import type { Signal } from '../signal.js';
import type { SessionScope } from './scope.js';

/** How much of the mailboxes is read ahead of the turns, over all groups. */
const READ_AHEAD_BYTES = 4 * 1024 * 1024;
const MAX_ENTRIES_PER_READ = 256;
/** A group that has just been acquired waits for the read in progress, at most this long. */
const BLOCK_MS = 200;

/** Keeps the mailboxes of one shard's owned groups read ahead, with one blocking read over all of them. */
export async function readMailboxes(
  scope: SessionScope,
  shard: number,
  engine: Engine,
  signals: { arrived: Signal; turned: Signal },
): Promise<never> {
  const link = scope.shards().all[shard]!;
  const [first, end] = scope.shardMap.rangeOf(shard);
  let count = 4;
  for (;;) {
    const groups = [...engine.groups.values()].filter(
      ({ index, leaving }) => !leaving && index >= first && index < end,
    );
    const share = READ_AHEAD_BYTES / engine.groups.size;
    const hungry = new Map(
      groups.filter(({ mailbox }) => mailbox.bytes < share).map(({ index, mailbox }) => [groupTask(index), mailbox]),
    );
    // Blocking while a full group is left out would leave that group waiting once it has caught up.
    const mayBlock = hungry.size > 0 && hungry.size === groups.length;
    const cursors = Array.from(hungry, ([task, { received }]) => ({ task, cursor: received }));
    const entries = hungry.size === 0 ? [] : await tailLogs(link, cursors, count, mayBlock ? BLOCK_MS : undefined);
    let bytes = 0;
    for (const { task, number, frame } of entries) {
      const mailbox = hungry.get(task)!;
      try {
        mailbox.receive(number, frame);
      } catch (error) {
        if (!(error instanceof MailboxGap)) throw error;
        await explainGap(scope, link, task, mailbox.received + 1, () =>
          groups.some((group) => group.mailbox === mailbox && !group.leaving),
        );
      }
      bytes += frame.length;
    }
    if (entries.length > 0) {
      count = Math.max(1, Math.min(MAX_ENTRIES_PER_READ, 2 * count, Math.ceil((share * entries.length) / bytes)));
      signals.arrived.raise();
    } else if (!mayBlock) {
      await signals.turned.next(BLOCK_MS);
    }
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
  await link.run('read-log', [scope.session, [[task, missing, missing]], 1]).catch((error: unknown) => {
    if (!isRefusal(error, 'TRIMMED')) throw error;
  });
  if (stillOwned()) throw new Fenced(`entry ${missing} of ${task} is missing`);
}
