import type { ObjectPart } from '../checkpoint/archive.js';
import type { StoredContents } from '../checkpoint/upgrade/lost-data.js';
import { groupTask } from '../dispatcher/tasks.js';
import { Writes } from '../state/writes.js';
import type { MemoryShard } from './memory-shard.js';

/** A test's state and mailboxes, as the check before an upgrade reads them. */
export function contentsOf(shard: MemoryShard): StoredContents {
  return {
    positions: new Map(),
    async *parts() {
      for (const [group, { entries, tables }] of shard.groups.entries()) {
        const writes = new Writes();
        for (const [name, table] of tables) for (const [field, value] of table) writes.set(name, field, value);
        const task = groupTask(group);
        yield [[task, 'writes', writes.pack()], ...entries.map((entry): ObjectPart => [task, 'entry', entry])];
      }
    },
  };
}
