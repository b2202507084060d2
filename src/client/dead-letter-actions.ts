import { counted, show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import { DEAD_LETTERS, type DeadLetterCounts, type DeadLetterResult } from '../dispatcher/dead-letter.js';
import { keyGroupOf } from '../dispatcher/key-group.js';
import { replyOf } from '../dispatcher/outcome.js';
import type { JobView } from './job-view.js';
import type { DeadLetterRetryOptions } from './options.js';
import { type LocatedLetter, locateLetters } from './read-dead-letters.js';
import { readJob } from './read-job.js';
import type { Delivery, RequestSender } from './request-sender.js';
import { inRetryOrder, overtakenBy } from './retry-order.js';

/**
 * How many orders about dead letters are in flight at once. This bounds the letters that a worker loads for one turn.
 */
export const MAX_ORDERS = 1000;

/** The values of the option `older`. */
export const OLDER_CHOICES: readonly DeadLetterRetryOptions['older'][] = ['leave', 'include', 'refuse'];

/** The result for one dead letter. `queued` means that the order is in the mailbox, and no reply was awaited. */
export type ActionResult = Omit<DeadLetterResult, 'outcome'> & { outcome: DeadLetterResult['outcome'] | 'queued' };

/** The letters to act on, in sequence, and by id how many older letters of the same key each one overtakes. */
interface Selection {
  letters: LocatedLetter[];
  overtakes?: Map<string, number>;
}

/** Retries and discards dead letters, by sending an order to the key group that holds each. */
export class DeadLetterActions {
  /** `orders` must send only orders. A full job accepts those, so they must not queue behind messages that wait. */
  constructor(
    private readonly job: JobView,
    private readonly orders: RequestSender,
  ) {}

  /** Acts on the letters with these ids, or on all that exist now. Without `wantsReply`, the outcomes are `queued`. */
  async retryOrDiscard(
    action: 'retry' | 'discard',
    ids: readonly string[] | 'all',
    { older, ...delivery }: Delivery & DeadLetterRetryOptions,
  ): Promise<ActionResult[]> {
    const { job } = this;
    const wanted = ids === 'all' ? undefined : ids;
    const { letters, overtakes } = await readJob(job, 'dead letters', delivery, async (): Promise<Selection> => {
      const found = await locateLetters(job.shards, wanted);
      if (action === 'discard') return { letters: found };
      return wanted ? this.selectForRetry(found, older) : { letters: await inRetryOrder(job.shards, found) };
    });
    const outcomes = await this.sendOrders(action, letters, delivery);
    return Array.from(new Set([...(wanted ?? []), ...letters.map(({ id }) => id)]), (id) => {
      const outcome = outcomes.get(id) ?? 'missing';
      return outcome !== 'missing' && overtakes?.has(id)
        ? { id, outcome, overtakes: overtakes.get(id) }
        : { id, outcome };
    });
  }

  /** Sends an order for each of these letters, and resolves to the outcomes by id. */
  async sendOrders(
    action: 'retry' | 'discard',
    letters: readonly Omit<LocatedLetter, 'at'>[],
    delivery: Delivery,
  ): Promise<Map<string, ActionResult['outcome']>> {
    const keys = keysByGroup(this.job.definition.keyGroups);
    const outcomes = new Map<string, ActionResult['outcome']>();
    const sendOrder = async ({ id, group }: Omit<LocatedLetter, 'at'>): Promise<void> => {
      const message = { route: { operator: DEAD_LETTERS, input: action }, key: keys[group]!, value: id };
      // The size is an upper bound on the encoded id: a header, and 3 bytes of UTF-8 for each character.
      const outcome = await this.orders.post(message, 9 + 3 * id.length, delivery);
      outcomes.set(id, outcome ? (replyOf(outcome) as DeadLetterResult['outcome']) : 'queued');
    };
    for (let at = 0; at < letters.length; at += MAX_ORDERS)
      await Promise.all(letters.slice(at, at + MAX_ORDERS).map(sendOrder));
    return outcomes;
  }

  private async selectForRetry(chosen: LocatedLetter[], older: DeadLetterRetryOptions['older']): Promise<Selection> {
    const { shards } = this.job;
    const { letters, counts } = await overtakenBy(shards, chosen);
    if (older === 'include') return { letters: await inRetryOrder(shards, [...letters, ...chosen]) };
    if (older === 'refuse' && letters.length > 0) {
      throw new TerminalError(
        `Nothing was retried, because the same keys have ${counted(letters.length, 'older dead letter')}, such as ${show(letters[0]!.id)}. Retry those too, or discard them first.`,
        { code: 'out-of-order' },
      );
    }
    return { letters: await inRetryOrder(shards, chosen), overtakes: counts };
  }
}

export function countsOf(results: ActionResult[]): DeadLetterCounts {
  const count = (kind: ActionResult['outcome']): number => results.filter(({ outcome }) => outcome === kind).length;
  return { retried: count('retried'), discarded: count('discarded'), notRetryable: count('not-retryable') };
}

/** For each key group, a key that hashes to it, since a message can only be addressed by key. */
function keysByGroup(keyGroups: number): string[] {
  const keys = new Array<string>(keyGroups);
  for (let key = 0, left = keyGroups; left > 0; key++) {
    const group = keyGroupOf(String(key), keyGroups);
    if (keys[group] === undefined) left--;
    keys[group] ??= String(key);
  }
  return keys;
}
