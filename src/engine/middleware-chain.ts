import type { Invocation, Middleware } from '../actors/middleware.js';
import type { Operator, OperatorContext, Program } from '../actors/operator.js';
import { dismissPromise, isThenable } from '../base/async/when-known.js';
import { type ErrorReport, show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import { checkFunction } from '../base/settings.js';

type Subject = Pick<Invocation, 'kind' | 'handler'> & Partial<Pick<Invocation, 'input' | 'timer' | 'failure'>>;

/** Boxed, since code may throw `undefined`. */
type Thrown = { error: unknown };

/** The operator with the job's middleware around the user's handlers. Without either, it is the same operator. */
export function withMiddleware(operator: Operator, { name: job, middleware }: Program): Operator {
  const { id, handlerOf, onTimer, onFailure } = operator;
  if (middleware.length === 0 || !handlerOf) return operator;

  const run = (
    ctx: OperatorContext,
    { kind, handler, input, timer, failure }: Subject,
    call: () => unknown,
  ): unknown => {
    const repeats = timer !== undefined && ctx.timerRepeats(timer.name);
    const onEnd: Invocation['onEnd'] = (listener) =>
      ctx.onEnd(guarded(ctx, checkFunction(listener, 'The listener of onEnd()')));
    const invocation = { job, operator: id, kind, handler, input, timer, repeats, failure, onEnd };
    const from = (at: number): unknown =>
      at === middleware.length ? call() : runOne(middleware[at]!, at, ctx, invocation, () => from(at + 1));
    return from(0);
  };
  return {
    ...operator,
    onMessage(ctx, route, input) {
      const handler = handlerOf(route);
      const call = (): unknown => operator.onMessage(ctx, route, input);
      // A missing handler makes the key wait for other code, which is no attempt for middleware to see or to change.
      return handler === undefined ? call() : run(ctx, { kind: 'message', handler, input }, call);
    },
    onTimer:
      onTimer && ((ctx, timer) => run(ctx, { kind: 'timer', handler: 'onTimer', timer }, () => onTimer(ctx, timer))),
    onFailure:
      onFailure &&
      ((ctx, given) => {
        const { handler, input, timer } = given;
        const failure = { ...given, handler: handler === undefined ? undefined : handlerOf(handler) };
        return run(ctx, { kind: 'failure', handler: 'onFailure', input, timer, failure }, () => onFailure(ctx, given));
      }),
  };
}

/**
 * Runs one middleware around `inner`, and ends only when both have. It succeeds only if `inner` has run once and
 * succeeded, since the attempt would otherwise commit the effects of half a handler, or of two.
 */
function runOne(
  middleware: Middleware,
  at: number,
  ctx: OperatorContext,
  invocation: Invocation,
  inner: () => unknown,
): unknown {
  let calls = 0;
  let hasEnded = false;
  let result: unknown;
  let innerThrown: Thrown | undefined;

  const next = (): unknown => {
    // A late call comes from a callback, where an error would end the process.
    if (hasEnded) return undefined;
    if (++calls > 1) throw misuse(middleware, at, invocation, calls);
    try {
      // The attempt may have timed out while the middleware was waiting.
      ctx.checkOpen();
      result = inner();
    } catch (error) {
      innerThrown = { error };
      throw error;
    }
    if (isThenable(result)) {
      result = Promise.resolve(result);
      // The middleware may never look at the promise. `end` does.
      dismissPromise(result);
    }
    return result;
  };
  const end = (ownThrown?: Thrown): unknown => {
    hasEnded = true;
    const thrown = ownThrown ?? (calls === 1 ? innerThrown : { error: misuse(middleware, at, invocation, calls) });
    if (!thrown) return result;
    const fail = (): never => {
      throw thrown.error;
    };
    return isThenable(result) ? result.then(fail, fail) : fail();
  };

  let returned: unknown;
  try {
    returned = middleware(ctx, next, invocation);
  } catch (error) {
    return end({ error });
  }
  if (!isThenable(returned) || returned === result) return end();
  return Promise.resolve(returned).then(
    () => end(),
    (error) => end({ error }),
  );
}

function misuse(
  { name }: Middleware,
  at: number,
  { job, operator, handler }: Invocation,
  calls: number,
): TerminalError {
  const fault =
    calls === 0
      ? 'ended without calling next(): call it, or throw to refuse the message'
      : 'called next() twice: throw instead, and the attempt is retried';
  const which = `Middleware ${at + 1}${name ? ` (${show(name)})` : ''} of the job '${job}'`;
  return new TerminalError(`${which}, around '${handler}' of '${operator}', ${fault}.`, { code: 'invalid-middleware' });
}

/** The engine calls listeners between two of its own steps, which an error must not interrupt. */
function guarded(ctx: OperatorContext, listener: (error: ErrorReport | undefined) => unknown): typeof listener {
  const report = (error: unknown): void => ctx.log.error("A listener of a middleware's onEnd() has failed.", { error });
  return (outcome) => {
    try {
      const returned = listener(outcome);
      if (isThenable(returned)) returned.then(undefined, report);
    } catch (error) {
      report(error);
    }
  };
}
