import type { Context, Typed } from '../actors/context.js';
import type { Operator } from '../actors/operator.js';
import { HANDLER_OPTIONS, type HandlerOptions, policyOf } from '../actors/policy.js';
import { checkFunction, checkOptions } from '../settings.js';
import { checkStateFields, type StateFields } from '../state/fields.js';
import type { Timer } from '../timers/schedule.js';

/** What every kind of `process` step takes besides its record handlers. */
export interface ProcessOptions<S extends StateFields, Out, Ctx = Context<S, Out>> extends HandlerOptions {
  /** The state that each key has. */
  state?: S;
  /** The type of what `ctx.emit` takes. */
  emits?: Typed<Out>;
  onTimer?(ctx: Ctx, timer: Timer): unknown;
}

/** What `process` takes. */
export interface ProcessDefinition<T, S extends StateFields, Out> extends ProcessOptions<S, Out> {
  /** Runs for each record, one at a time for each key. It may be async. */
  onRecord(ctx: Context<S, Out>, record: T): unknown;
}

/**
 * An operator that runs a definition's methods. `methods` maps each input's name to the method that takes its
 * records, and `further` names the options that the caller deals with itself.
 */
export function processOperator(
  id: string,
  definition: ProcessOptions<StateFields, unknown, never>,
  methods: Record<string, string>,
  further: string[] = [],
): Operator {
  const owner = `the step '${id}'`;
  const known = ['state', 'emits', 'onTimer', ...Object.values(methods), ...further, ...HANDLER_OPTIONS];
  checkOptions(definition, `The step '${id}'`, known);
  const { state = {} } = definition;
  checkStateFields(state, owner);
  type Method = (ctx: Context, argument: unknown) => unknown;
  const bound = (name: string): Method =>
    checkFunction((definition as Record<string, Method>)[name]!, `The ${name} of ${owner}`).bind(definition);
  const byInput = new Map(Object.entries(methods).map(([input, name]) => [input, bound(name)]));
  return {
    id,
    state,
    policy: policyOf(definition, owner),
    onMessage: (ctx, input, record) => byInput.get(input)!(ctx, record),
    onTimer: definition.onTimer && bound('onTimer'),
  };
}
