import { show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import type { Duration } from '../base/time/duration.js';
import { type Key, toKey } from '../dispatcher/key-group.js';
import { type KeyOrder, keyOrderTo } from '../dispatcher/key-order.js';
import { replyOf } from '../dispatcher/outcome.js';
import { entryOf, stepOf } from '../streams/definition.js';
import type { JobView } from './job-view.js';
import { readJob } from './read-job.js';
import { checkFormat2, type RequestSender } from './request-sender.js';

/** Options of `pause`, `resume`, `skip`, `retryNow` and `cancelDelayed`. */
export interface KeyControlOptions {
  /** How long to wait for a worker before rejecting with a `TimeoutError`. The default is 30 s. */
  timeout?: Duration;
  /** Stops waiting. The order may still be carried out. */
  signal?: AbortSignal;
  /** Resolves only once a checkpoint holds the effect, so that it outlives Redis. */
  durable?: boolean;
}

/** An upper bound on the encoded size of an order, but for a name in it. */
const ORDER_BYTES = 32;

/** Sends an order to the owner of one key, and resolves to whether it has changed anything. */
export async function orderKey(
  job: JobView,
  orders: RequestSender,
  { operator, key, order }: { operator: string; key: Key; order: KeyOrder },
  options: KeyControlOptions,
): Promise<boolean> {
  const message = keyOrderTo(operator, toKey(key), order);
  await readJob(job, 'actors', options, async () => {});
  if (stepOf(operator) !== operator || !entryOf(job.definition.operators, operator)) {
    const ids = Object.keys(job.definition.operators).filter((id) => stepOf(id) === id);
    throw new TerminalError(`The job '${job.name}' has no actor or step ${show(operator)}; it has ${ids.join(', ')}.`, {
      code: 'unknown-operator',
    });
  }
  checkFormat2(job, 'take orders for one key');
  const bytes = ORDER_BYTES + 3 * (order[1]?.length ?? 0);
  return replyOf((await orders.post(message, bytes, { ...options, wantsReply: true }))!) as boolean;
}
