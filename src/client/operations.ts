import { show } from '../describe.js';
import { DEAD_LETTERS, type DeadLetterResult } from '../dispatcher/dead-letter.js';
import { type Key, keyGroupOf, toKey } from '../dispatcher/key-group.js';
import { type Outcome, replyOf } from '../dispatcher/outcome.js';
import { Copier } from '../encoding/storable.js';
import { TerminalError } from '../errors.js';
import { fieldFetcher } from '../redis/reads.js';
import { inspect } from '../redis/record.js';
import { entryOf, stepOf } from '../streams/definition.js';
import type { JobView } from './job-view.js';
import { type KeyReport, reportKey } from './key-report.js';
import { type LetterPage, type LetterQuery, type Located, locateLetters, readLetters } from './letters.js';
import { reading, type WaitOptions } from './reading.js';
import type { Delivery, Requests } from './requests.js';

/** How many orders about dead letters are under way at once, and so how many letters a worker loads for one turn. */
export const MAX_ORDERS = 1000;

/** What is done to a job by names alone, without its code: the ground of the HTTP API and the command line. */
export class Operations {
  private readonly copier = new Copier();

  constructor(
    private readonly job: JobView,
    private readonly requests: Requests,
  ) {}

  /** What the handler throws is part of the outcome, so a rejection always means that its answer is not known. */
  async request(
    { actor, key, handler, input }: { actor: string; key: Key; handler: string; input: unknown },
    delivery: Delivery,
  ): Promise<Outcome | undefined> {
    const { job, copier } = this;
    const handlers = (): string[] | undefined => job.definition && entryOf(job.definition.handlers, actor);
    // A worker may have added it since the last look.
    if (!handlers()?.includes(handler)) await reading(job, 'actors', delivery, async () => {});
    if (!handlers()) throw unknown(`The job '${job.name}'`, 'actor', actor, job.definition.actors);
    if (!handlers()!.includes(handler)) throw unknown(`The actor '${actor}'`, 'handler', handler, handlers()!);
    const value = copier.copy(input, 'The message to', handler);
    const route = { operator: actor, input: handler };
    return this.requests.post({ route, key: toKey(key), value }, copier.bytes, delivery);
  }

  inspect(operator: string, key: Key, limit: number, options: WaitOptions): Promise<KeyReport> {
    const { job } = this;
    return reading(job, 'state', options, () => {
      const { definition, shards, clock } = job;
      if (!entryOf(definition.operators, operator)) {
        const ids = Object.keys(definition.operators).filter((id) => stepOf(id) === id);
        throw unknown(`The job '${job.name}'`, 'operator', operator, ids);
      }
      const from = { definition, fetchFields: fieldFetcher(shards, ''), now: clock.now() };
      return reportKey({ operator, key: toKey(key), limit }, from);
    });
  }

  letters(query: LetterQuery, options: WaitOptions): Promise<LetterPage> {
    return reading(this.job, 'dead letters', options, () => readLetters(this.job.shards, query));
  }

  /**
   * Retries or discards the letters with these ids, or all that there are now, oldest first. Without `wantsReply`, the
   * orders are only left for a worker, and their outcome is `queued`.
   */
  async settle(
    action: 'retry' | 'discard',
    ids: readonly string[] | 'all',
    delivery: Delivery,
  ): Promise<{ id: string; outcome: DeadLetterResult['outcome'] | 'queued' }[]> {
    const { job } = this;
    const wanted = ids === 'all' ? undefined : ids;
    const found = await reading(job, 'dead letters', delivery, () => locateLetters(job.shards, wanted));
    const keys = keysByGroup(job.definition.keyGroups);
    const outcomes = new Map<string, DeadLetterResult['outcome'] | 'queued'>();
    const order = async ({ id, group }: Located): Promise<void> => {
      const message = { route: { operator: DEAD_LETTERS, input: action }, key: keys[group]!, value: id };
      const outcome = await this.requests.post(message, 9 + 3 * id.length, delivery);
      outcomes.set(id, outcome ? (replyOf(outcome) as DeadLetterResult['outcome']) : 'queued');
    };
    for (let at = 0; at < found.length; at += MAX_ORDERS)
      await Promise.all(found.slice(at, at + MAX_ORDERS).map(order));
    return [...new Set(wanted ?? found.map(({ id }) => id))].map((id) => ({
      id,
      outcome: outcomes.get(id) ?? 'missing',
    }));
  }

  hasWorkers(): Promise<boolean> {
    const { job } = this;
    return reading(job, 'workers', {}, async () => (await inspect(job.link, ['status'])).workers > 0);
  }
}

function unknown(owner: string, kind: string, name: string, known: string[]): TerminalError {
  const others = known.length > 0 ? `its ${kind}s are ${known.join(', ')}` : 'it has none';
  return new TerminalError(`${owner} has no ${kind} ${show(name)}; ${others}.`, { code: `unknown-${kind}` });
}

/** A key that leads to each group, since messages find their way by key. */
function keysByGroup(keyGroups: number): string[] {
  const keys = new Array<string>(keyGroups);
  for (let key = 0, left = keyGroups; left > 0; key++) {
    const group = keyGroupOf(String(key), keyGroups);
    if (keys[group] === undefined) left--;
    keys[group] ??= String(key);
  }
  return keys;
}
