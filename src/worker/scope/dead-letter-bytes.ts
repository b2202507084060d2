import { setTimeout as sleep } from 'node:timers/promises';
import type { Shards } from '../../storage/redis/shards.js';
import type { SessionScope } from './scope.js';

const CHECK_EVERY_MS = 3000;

/**
 * Corrects each shard's count of the bytes that dead letters take. Commits maintain that count, but a restore or a
 * worker of an earlier release can leave it wrong. Every session recounts once when it begins, and the coordinator
 * repeats that periodically.
 */
export async function recountDeadLetterBytes(
  { session, plan, signal }: SessionScope,
  control: { readonly shards: Shards; readonly isCoordinator: boolean },
): Promise<never> {
  const { shards } = control;
  for (;;) {
    await shards.each(async (link, shard) => {
      const [first, stop] = shards.map.rangeOf(shard);
      // The script corrects a limited number of groups per call, and returns false until it is done.
      while (!(await link.run('count-dead-letters', { session, maxBytes: plan.maxDeadLetterBytes, first, stop })));
    });
    do await sleep(CHECK_EVERY_MS, undefined, { signal });
    while (!control.isCoordinator);
  }
}
