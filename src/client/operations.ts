import { show } from '../base/describe.js';
import { Copier } from '../base/encoding/storable.js';
import { TerminalError } from '../base/errors.js';
import { type Key, toKey } from '../dispatcher/key-group.js';
import type { KeyOrder } from '../dispatcher/key-order.js';
import type { Outcome } from '../dispatcher/outcome.js';
import { fieldFetcher } from '../storage/redis/reads.js';
import { inspect } from '../storage/redis/record.js';
import { entryOf, stepOf } from '../streams/definition.js';
import { type ActionResult, DeadLetterActions } from './dead-letter-actions.js';
import { type EraseOptions, type EraseResult, eraseKey } from './erase.js';
import type { JobView } from './job-view.js';
import { type KeyControlOptions, orderKey } from './key-control.js';
import { type KeyReport, reportKey } from './key-report.js';
import type { DeadLetterRetryOptions } from './options.js';
import { type LetterPage, type LetterQuery, readLetters } from './read-dead-letters.js';
import { readJob, type WaitOptions } from './read-job.js';
import type { Delivery, RequestSender } from './request-sender.js';
import { Watches } from './watch/watches.js';

/** Operations that address a job by names alone, without its code. The HTTP API and the command line use them. */
export class Operations {
  readonly watches: Watches;
  private readonly copier = new Copier();
  private readonly deadLetterActions: DeadLetterActions;

  constructor(
    readonly job: JobView,
    private readonly requests: RequestSender,
    private readonly orders: RequestSender,
  ) {
    this.deadLetterActions = new DeadLetterActions(job, orders);
    this.watches = new Watches(job);
  }

  /**
   * Sends a message to a handler. An error that the handler throws is part of the outcome, so a rejection is never the
   * handler's answer.
   */
  async request(
    { actor, key, handler, input }: { actor: string; key: Key; handler: string; input: unknown },
    delivery: Delivery,
  ): Promise<Outcome | undefined> {
    const { job, copier } = this;
    const handlers = (): string[] | undefined => job.definition && entryOf(job.definition.handlers, actor);
    // Refresh the definition, since an upgrade may have added the handler.
    if (!handlers()?.includes(handler)) await readJob(job, 'actors', delivery, async () => {});
    if (!handlers()) throw unknown(`The job '${job.name}'`, 'actor', actor, job.definition.actors);
    if (!handlers()!.includes(handler)) throw unknown(`The actor '${actor}'`, 'handler', handler, handlers()!);
    const value = copier.copy(input, 'The message to', handler);
    const route = { operator: actor, input: handler };
    return this.requests.post({ route, key: toKey(key), value }, copier.bytes, delivery);
  }

  inspect(operator: string, key: Key, limit: number, options: WaitOptions): Promise<KeyReport> {
    const { job } = this;
    return readJob(job, 'state', options, () => {
      const { definition, shards, clock } = job;
      if (!entryOf(definition.operators, operator)) {
        const ids = Object.keys(definition.operators).filter((id) => stepOf(id) === id);
        throw unknown(`The job '${job.name}'`, 'operator', operator, ids);
      }
      const from = { definition, fetchFields: fieldFetcher(shards, ''), now: clock.now() };
      return reportKey({ operator, key: toKey(key), limit }, from);
    });
  }

  order(operator: string, key: Key, order: KeyOrder, options: KeyControlOptions): Promise<boolean> {
    return orderKey(this.job, this.orders, { operator, key, order }, options);
  }

  erase(key: Key | readonly Key[], options: EraseOptions): Promise<EraseResult> {
    return eraseKey({ job: this.job, orders: this.orders, letters: this.deadLetterActions }, key, options);
  }

  letters(query: LetterQuery, options: WaitOptions): Promise<LetterPage> {
    return readJob(this.job, 'dead letters', options, () => readLetters(this.job.shards, query));
  }

  retryOrDiscard(
    action: 'retry' | 'discard',
    ids: readonly string[] | 'all',
    options: Delivery & DeadLetterRetryOptions,
  ): Promise<ActionResult[]> {
    return this.deadLetterActions.retryOrDiscard(action, ids, options);
  }

  hasWorkers(): Promise<boolean> {
    const { job } = this;
    return readJob(job, 'workers', {}, async () => (await inspect(job.link, ['status'])).workers > 0);
  }
}

function unknown(owner: string, kind: string, name: string, known: string[]): TerminalError {
  const others = known.length > 0 ? `its ${kind}s are ${known.join(', ')}` : 'it has none';
  return new TerminalError(`${owner} has no ${kind} ${show(name)}; ${others}.`, { code: `unknown-${kind}` });
}
