import type { StandardSchemaV1 } from '@standard-schema/spec';
import { show } from '../describe.js';
import { SetupError, TerminalError } from '../errors.js';
import { checkFunction, checkId, checkOptions } from '../settings.js';
import { checkStateFields, type StateFields } from '../state/fields.js';
import type { Timer } from '../timers/schedule.js';
import type { Actor, Context, Typed } from './context.js';
import type { Operator } from './operator.js';
import { HANDLER_OPTIONS, type HandlerOptions, policyOf } from './policy.js';
import { Unhandled } from './waiting.js';

/** What `actor()` takes. */
export interface ActorDefinition<S extends StateFields, H, Out> extends HandlerOptions {
  /** The state that each key has. */
  state?: S;
  /** Each takes `ctx` and at most one input, and may be async. What it returns is the reply to a `call`. */
  handlers: H & Record<string, (ctx: Context<S, Out>, input: never) => unknown>;
  /** A Standard Schema (zod, valibot, ...) per handler. The handler gets what the schema returns. */
  inputs?: { [Name in keyof NoInfer<H>]?: StandardSchemaV1<unknown, SecondArgument<NoInfer<H>[Name]>> };
  /** The type of what `ctx.emit` takes and `app.outputOf` gives. */
  emits?: Typed<Out>;
  onTimer?(ctx: Context<S, Out>, timer: Timer): unknown;
}

type SecondArgument<F> = F extends (ctx: never, input: infer Input) => unknown ? Input : never;
type Handler = (ctx: Context, input: unknown) => unknown;

/** Defines a kind of actor: durable state per key, and handlers that run one at a time for each key. */
export function actor<S extends StateFields = Record<never, never>, H = unknown, Out = unknown>(
  name: string,
  definition: ActorDefinition<S, H, Out>,
): Actor<S, H, Out> {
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
      if (!handler) throw new Unhandled(unknownHandler(operator, input).message, 'unknown-handler', input);
      return handler(ctx, value);
    },
    onTimer: onTimer && (checkFunction(onTimer, `The onTimer of ${owner}`).bind(definition) as Operator['onTimer']),
  };
  return { name, operator };
}

export function unknownHandler({ id, handlers = [] }: Operator, name: string): TerminalError {
  const known = handlers.length > 0 ? `its handlers are ${handlers.join(', ')}` : 'it has none';
  return new TerminalError(`The actor '${id}' has no handler ${show(name)}; ${known}.`, { code: 'unknown-handler' });
}

export function checkActor(value: Actor, where: string): Operator {
  if (!value?.operator?.handlers) throw new SetupError(`${where} takes an actor made by actor(), not ${show(value)}.`);
  return value.operator;
}

function handlersOf(definition: ActorDefinition<StateFields, unknown, unknown>, owner: string): Map<string, Handler> {
  if (typeof definition.handlers !== 'object' || definition.handlers === null) {
    throw new SetupError(`The handlers of ${owner} are ${show(definition.handlers)}, but they must be an object.`);
  }
  const handlers = new Map<string, Handler>();
  for (const [name, handler] of Object.entries(definition.handlers)) {
    // A sender with a `then` method would be taken for a promise.
    if (name === 'then') throw new SetupError(`A handler of ${owner} is named 'then': choose another name.`);
    handlers.set(
      name,
      checkFunction(handler, `The handler '${name}' of ${owner}`).bind(definition.handlers) as Handler,
    );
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
    return result instanceof Promise ? result.then((settled) => run(ctx, settled)) : run(ctx, result);
  };
}
