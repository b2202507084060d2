import { encodeWakeUp } from '../../dispatcher/frame.js';
import { groupTask } from '../../dispatcher/tasks.js';
import type { Shards } from '../../storage/redis/shards.js';

/**
 * Turns a key group's alarm (a delayed BullMQ job) into a wake-up in its mailbox. An alarm between two sessions is
 * dropped. That only delays the timer, since owners also look for due timers every second.
 */
export class AlarmHandler {
  /** The shards of the current session, or `undefined` between sessions. */
  shards: Shards | undefined;

  async ring(group: number): Promise<void> {
    if (!this.shards || group >= this.shards.map.keyGroups) return;
    await this.shards.ofGroup(group).run('wake', { task: groupTask(group), frame: encodeWakeUp() });
  }
}
