import { setTimeout as sleep } from 'node:timers/promises';
import type { Shards } from '../../storage/redis/shards.js';
import type { SessionScope } from './scope.js';

const CHECK_EVERY_MS = 3000;

/**
 * Commits keep a tally of the bytes that dead letters take, but a restore, or a worker of an earlier release, can leave it
 * wrong. So each session corrects it when it begins, and the coordinator now and then.
 */
export async function checkLetterTallies(
  { session, plan, signal }: SessionScope,
  control: { readonly shards: Shards; readonly isCoordinator: boolean },
): Promise<never> {
  const { shards } = control;
  for (;;) {
    await shards.each(async (link, shard) => {
      const [first, stop] = shards.map.rangeOf(shard);
      while (!(await link.run('count-dead-letters', { session, maxBytes: plan.maxDeadLetterBytes, first, stop })));
    });
    do await sleep(CHECK_EVERY_MS, undefined, { signal });
    while (!control.isCoordinator);
  }
}
