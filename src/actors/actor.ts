import type { StandardSchemaV1 } from '@standard-schema/spec';
import { isThenable } from '../base/async/when-known.js';
import { show } from '../base/describe.js';
import { SetupError, TerminalError } from '../base/errors.js';
import { checkFunction, checkId, checkOptions } from '../base/settings.js';
import { checkStateFields, type StateFields } from '../state/fields.js';
import type { Timer } from '../timers/schedule.js';
import type { Actor, Context, ReplyOf, Typed } from './context.js';
import { MissingHandlerError } from './missing-code.js';
import type { Operator } from './operator.js';
import { HANDLER_OPTIONS, type HandlerOptions, policyOf } from './policy.js';

/** A Standard Schema (zod, valibot, ...) by the name of a handler. */
export type InputSchemas = Record<string, StandardSchemaV1>;

// The functions here and in `InputOf` return `void`, because against `unknown` the compiler works out what a handler
// returns, which is circular if that is a send to its own actor. The promise tells linters that `onTimer` is awaited.

/** What `actor()` takes. */
export interface ActorDefinition<S extends StateFields, H, Out, I extends InputSchemas = Record<never, never>>
  extends HandlerOptions {
  /** The state that each key has. */
  state?: S;
  /** Each takes `ctx` and at most one input, and may be async. What it returns is the reply to a `call`. */
  handlers: H &
    Record<string, (ctx: Context<S, Out>, input: never) => void> & {
      [Name in keyof NoInfer<I>]: (ctx: Context<S, Out>, input: StandardSchemaV1.InferOutput<NoInfer<I>[Name]>) => void;
    };
  /** Checks the input of the handlers that it names. A caller gives what the schema takes, and the handler gets what it returns. */
  inputs?: I;
  /** The type of what `ctx.emit` takes and `app.outputOf` gives: `typed<Alert>()`. Without it, that is `unknown`. */
  emits?: Typed<Out>;
  /** Runs when one of the key's timers comes due. It may be async, and is retried like a handler. */
  onTimer?: ((ctx: Context<S, Out>, timer: Timer) => void) | ((ctx: Context<S, Out>, timer: Timer) => Promise<void>);
}

/** Handlers as their callers see them: one that has a schema takes what the schema takes. */
type BehindSchemas<H, I extends InputSchemas> = [keyof I] extends [never]
  ? H
  : {
      [Name in keyof H]: Name extends keyof I
        ? (ctx: never, ...input: Argument<StandardSchemaV1.InferInput<I[Name]>>) => ReplyOf<H[Name]>
        : H[Name];
    };

/** An input that may be `undefined` may be left out. */
type Argument<Input> = undefined extends Input ? [input?: Input] : [input: Input];

/** An actor as `actor()` makes it. */
interface MadeActor extends Actor {
  readonly operator: Operator;
}

type Handler = (ctx: Context, input: unknown) => unknown;

/** Defines a kind of actor: durable state per key, and handlers that run one at a time for each key. */
export function actor<
  S extends StateFields = Record<never, never>,
  H = unknown,
  Out = unknown,
  I extends InputSchemas = Record<never, never>,
>(name: string, definition: ActorDefinition<S, H, Out, I>): Actor<S, BehindSchemas<H, I>, Out> {
  const owner = `the actor '${checkId(name, 'The name of an actor')}'`;
  checkOptions(definition, `The actor '${name}'`, [
    'state',
    'handlers',
    'inputs',
    'emits',
    'onTimer',
    ...HANDLER_OPTIONS,
  ]);
  const { state = {}, onTimer } = definition;
  checkStateFields(state, owner);
  const handlers = handlersOf(definition as ActorDefinition<StateFields, unknown, unknown>, owner);
  const operator: Operator = {
    id: name,
    state,
    policy: policyOf(definition, owner),
    handlers: [...handlers.keys()],
    onMessage(ctx, input, value) {
      const handler = handlers.get(input);
      if (!handler) throw new MissingHandlerError(unknownHandler(operator, input).message, 'unknown-handler', input);
      return handler(ctx, value);
    },
    onTimer: onTimer && (checkFunction(onTimer, `The onTimer of ${owner}`).bind(definition) as Operator['onTimer']),
  };
  const made = { kind: 'actor', name, operator } satisfies MadeActor;
  return made;
}

export function unknownHandler({ id, handlers = [] }: Operator, name: string): TerminalError {
  const known = handlers.length > 0 ? `its handlers are ${handlers.join(', ')}` : 'it has none';
  return new TerminalError(`The actor '${id}' has no handler ${show(name)}; ${known}.`, { code: 'unknown-handler' });
}

/** Undefined for anything that `actor()` did not make. */
export function operatorOf(value: Actor): Operator | undefined {
  const operator = (value as Partial<MadeActor> | undefined)?.operator;
  return operator?.handlers ? operator : undefined;
}

export function checkActor(value: Actor, where: string): Operator {
  const operator = operatorOf(value);
  if (!operator) throw new SetupError(`${where} takes an actor made by actor(), not ${show(value)}.`);
  return operator;
}

function handlersOf(definition: ActorDefinition<StateFields, unknown, unknown>, owner: string): Map<string, Handler> {
  if (typeof definition.handlers !== 'object' || definition.handlers === null) {
    throw new SetupError(`The handlers of ${owner} are ${show(definition.handlers)}, but they must be an object.`);
  }
  const handlers = new Map<string, Handler>();
  for (const [name, handler] of Object.entries(definition.handlers)) {
    // A sender with a `then` method would be taken for a promise.
    if (name === 'then') throw new SetupError(`A handler of ${owner} is named 'then': choose another name.`);
    const what = `The handler '${name}' of ${owner}`;
    if (checkFunction(handler, what).length > 2) {
      throw new SetupError(`${what} takes several inputs after ctx, but a message has one: put them in an object.`);
    }
    handlers.set(name, handler.bind(definition.handlers) as Handler);
  }
  for (const [name, schema] of Object.entries<StandardSchemaV1>(definition.inputs ?? {})) {
    const handler = handlers.get(name);
    if (!handler) throw new SetupError(`The inputs of ${owner} name '${name}', which is not one of its handlers.`);
    if (typeof schema?.['~standard']?.validate !== 'function') {
      throw new SetupError(`The input '${name}' of ${owner} is ${show(schema)}, which is not a Standard Schema.`);
    }
    handlers.set(name, validating(handler, schema, `The input to the handler '${name}' of ${owner}`));
  }
  return handlers;
}

function validating(handler: Handler, schema: StandardSchemaV1, what: string): Handler {
  const run = (ctx: Context, result: StandardSchemaV1.Result<unknown>): unknown => {
    if (!result.issues) return handler(ctx, result.value);
    const issues = result.issues.slice(0, 5).map(({ message, path = [] }) => {
      const at = path.map((part) => String(typeof part === 'object' ? part.key : part)).join('.');
      return at ? `${at}: ${message}` : message;
    });
    throw new TerminalError(`${what} is not valid: ${issues.join('; ')}.`, { code: 'invalid-input' });
  };
  return (ctx, input) => {
    const result = schema['~standard'].validate(input);
    return isThenable(result) ? result.then((settled) => run(ctx, settled)) : run(ctx, result);
  };
}
