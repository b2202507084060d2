import { types } from 'node:util';
import type { Operator } from '../../actors/operator.js';
import { dismissPromise } from '../../base/async/when-known.js';
import { show } from '../../base/describe.js';
import { SetupError, TerminalError } from '../../base/errors.js';
import { checkOptions } from '../../base/settings.js';
import { checkStateFields, type StateFields, type StateOf } from '../../state/fields.js';
import { checkSynchronous, ONE_ATTEMPT } from '../pure.js';
import type { Input, StreamOrigin } from '../stream-origin.js';

const KEEPER_SUFFIX = '$broadcast';

/** The id of the operator that keeps a copy of a step's broadcast state in every group. It is stored. */
export const broadcastOperatorOf = (step: string): string => step + KEEPER_SUFFIX;
export const isBroadcastOperator = (operator: string): boolean => operator.endsWith(KEEPER_SUFFIX);

/** What `stream.broadcast` takes. */
export interface BroadcastDefinition<T, B extends StateFields> {
  /** The state that all keys share. Every key group keeps a copy, so it should be small. */
  state: B;
  /** Updates the state. It runs once in every key group, so what it does must follow from its arguments alone. */
  onRecord: (ctx: { readonly state: StateOf<B>; readonly eventTime: number | undefined }, record: T) => unknown;
}

/** Broadcast state as keyed handlers see it: without the methods that write. */
export type BroadcastView<B extends StateFields> = {
  readonly [Name in keyof B]: Omit<StateOf<B>[Name], 'set' | 'update' | 'add' | 'delete' | 'clear'>;
};

/** State that a stream keeps up to date for all keys. Give it to `process` as its `broadcast`. */
export class Broadcast<B extends StateFields = StateFields> {
  /** The declarations of the state. */
  readonly state: B;
  /** @internal */
  readonly input: Input;
  private readonly onRecord: BroadcastDefinition<unknown, StateFields>['onRecord'];

  /** @internal */
  constructor(tap: StreamOrigin, definition: BroadcastDefinition<never, B>) {
    checkOptions(definition, 'broadcast()', ['state', 'onRecord']);
    if (typeof definition.state !== 'object' || definition.state === null) {
      throw new SetupError(`The state of broadcast() is ${show(definition.state)}, but it must be an object.`);
    }
    checkStateFields(definition.state, 'broadcast()');
    this.state = definition.state;
    this.input = { name: '', tap, partitioning: { by: 'broadcast' } };
    this.onRecord = checkSynchronous(definition.onRecord, 'broadcast').bind(definition) as typeof this.onRecord;
  }

  /**
   * The operator that keeps the copies of one step.
   * @internal
   */
  keeperFor(step: string): Operator {
    return {
      id: broadcastOperatorOf(step),
      state: this.state,
      // A retry or a pending promise would let the step's records overtake this update.
      policy: ONE_ATTEMPT,
      onMessage: ({ state, eventTime }, _input, record) => {
        const result = this.onRecord({ state, eventTime }, record);
        if (!types.isPromise(result)) return;
        dismissPromise(result);
        throw new TerminalError(`The onRecord of broadcast() returned a promise, but it must be synchronous.`);
      },
      describe: (failure) => ({ ...failure, operator: step, key: undefined, handler: 'broadcast' }),
    };
  }
}
