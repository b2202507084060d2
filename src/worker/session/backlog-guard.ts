import { SetupError } from '../../base/errors.js';
import { inspect } from '../../storage/redis/record.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/**
 * Fails the worker if the backlog grows past `stopAtBacklogBytes`. Backpressure does not pause handlers, and refusing
 * their messages would only turn each into a larger dead letter, so stopping is the only way to keep them all.
 */
export async function guardBacklog({ plan }: SessionScope, control: Control): Promise<never> {
  const records = await control.shards.each((link) => inspect(link, ['backlog']));
  const found = records.reduce((sum, { backlog }) => sum + backlog, 0);
  // The limit lies above the backlog found at the start, so that fixed code can work off what stopped the last worker.
  const limit = Math.max(plan.stopAtBacklogBytes, found + plan.maxBacklogBytes);
  await control.polled.until(() => control.levels.backlog > limit);
  throw new SetupError(
    `The backlog of the job '${plan.name}' has grown to ${control.levels.backlog} bytes, past its stopAtBacklogBytes of ${plan.stopAtBacklogBytes}: do messages multiply in a cycle? All of them are kept; mend the code or raise that option, and start again.`,
  );
}
