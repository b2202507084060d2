import { encodeWakeUp } from '../../dispatcher/frame.js';
import { groupTask } from '../../dispatcher/tasks.js';
import type { Shards } from '../../storage/redis/shards.js';

/** Turns an alarm into a wake-up in a mailbox. One that rings between sessions is dropped, like any lost alarm. */
export class AlarmHandler {
  /** Those of the present session. */
  shards: Shards | undefined;

  async ring(group: number): Promise<void> {
    if (!this.shards || group >= this.shards.map.keyGroups) return;
    await this.shards.ofGroup(group).run('wake', { task: groupTask(group), frame: encodeWakeUp() });
  }
}
