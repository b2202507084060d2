import type { Context } from '../../actors/context.js';
import type { Operator } from '../../actors/operator.js';
import { type HandlerOptions, policyOf } from '../../actors/policy.js';
import { checkFunction, checkOptions } from '../../base/settings.js';
import type { Failure } from '../../dispatcher/dead-letter.js';
import type { Partitioning } from '../../dispatcher/flow.js';
import { addStep, type StreamOrigin } from '../stream-origin.js';
import { numberingOperator, reorderingOperator, type Ticket } from './reorder.js';

/** Options of `mapAsync`. */
export interface MapAsyncOptions extends Pick<HandlerOptions, 'timeout' | 'retry'> {
  /** Whether results keep the order of their records (the default), or go on as soon as they are there. */
  ordered?: boolean;
  /** How many calls may be pending at once, per worker. The default is 100. */
  concurrency?: number;
}

/** What the function of `mapAsync` is told about a call. */
export type AsyncCall = Pick<Context, 'signal' | 'attempt' | 'messageId' | 'eventTime'>;

/**
 * Every record is a key of its own, so the engine's care for slow keys applies to each: it is stored while its call is
 * pending, retried by policy, and holds the watermark back.
 */
export function mapAsyncStep<T>(
  id: string,
  source: StreamOrigin,
  transform: (record: T, call: AsyncCall) => unknown,
  options: MapAsyncOptions,
): StreamOrigin {
  const owner = `the step '${id}'`;
  checkFunction(transform, `The function of ${owner}`);
  checkOptions(options, `The step '${id}'`, ['ordered', 'concurrency', 'timeout', 'retry']);
  const { ordered = true, concurrency = 100, timeout, retry } = options;
  const common = { id, state: {}, policy: policyOf({ timeout, retry, concurrency }, owner) };
  const call = (ctx: Context, record: unknown): unknown =>
    transform(record as T, {
      // Few calls use these two, and each has a cost.
      get signal() {
        return ctx.signal;
      },
      get messageId() {
        return ctx.messageId;
      },
      attempt: ctx.attempt,
      eventTime: ctx.eventTime,
    });
  const describe = (failure: Failure): Failure => ({ ...failure, operator: id, key: undefined });
  const add = (operator: Operator, tap: StreamOrigin, partitioning: Partitioning): StreamOrigin => {
    const inputs = [{ name: '', tap, partitioning }];
    return addStep({ kind: 'async step', operator, inputs, auxiliary: operator.id !== id }).main();
  };

  if (!ordered) {
    const onMessage: Operator['onMessage'] = async (ctx, _input, record) => ctx.emit(await call(ctx, record));
    return add({ ...common, onMessage, describe }, source, { by: 'lineage' });
  }
  const caller: Operator = {
    ...common,
    async onMessage(ctx, _input, value) {
      const [lane, number, record] = value as Ticket;
      ctx.emit([lane, number, await call(ctx, record)] satisfies Ticket);
    },
    onGiveUp: (value) => (value as Ticket).slice(0, 2),
    describe: (failure) => describe({ ...failure, value: (failure.value as Ticket)[2] }),
  };
  const numbered = add({ ...numberingOperator(`${id}$number`), describe }, source, { by: 'producer' });
  const called = add(caller, numbered, { by: 'lineage' });
  return add(reorderingOperator(`${id}$order`), called, { by: 'key', keyOf: ([lane]: Ticket) => lane });
}
