import { show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import { type Key, toKey } from '../dispatcher/key-group.js';
import { replyOf } from '../dispatcher/outcome.js';
import { DISCARD_DAMAGE } from '../engine/damaged-keys.js';
import { entryOf } from '../streams/definition.js';
import { isBroadcastOperator } from '../streams/steps/broadcast.js';
import type { JobView } from './job-view.js';
import { readJob } from './read-job.js';
import { checkFormat2, type RequestSender } from './request-sender.js';

/**
 * Orders a key's owner to discard the stored data that it cannot decode, and returns whether there was any. `orders`
 * must be the sender that a full job accepts, since the messages that wait for this key may be what fills the job.
 */
export async function discardDamagedState(
  job: JobView,
  orders: RequestSender,
  operator: string,
  key: Key,
): Promise<boolean> {
  const isKnown = await readJob(job, 'actors', {}, async () => Boolean(entryOf(job.definition.operators, operator)));
  if (!isKnown) {
    throw new TerminalError(`The job '${job.name}' has no operator ${show(operator)}.`, { code: 'unknown-operator' });
  }
  if (isBroadcastOperator(operator)) {
    throw new TerminalError(
      `Broadcast state, such as ${show(operator)}, must be the same in all key groups, so it cannot be discarded: start from a savepoint.`,
      { code: 'state-damaged' },
    );
  }
  checkFormat2(job, 'discard damaged state');
  const order = { route: { operator: DISCARD_DAMAGE, input: operator }, key: toKey(key), value: undefined };
  return replyOf((await orders.post(order, 1, { wantsReply: true }))!) as boolean;
}
