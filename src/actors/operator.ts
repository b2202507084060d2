import type { Copier } from '../base/encoding/storable.js';
import type { Failure } from '../dispatcher/dead-letter.js';
import type { Outlet } from '../dispatcher/flow.js';
import type { StateFields } from '../state/fields.js';
import type { WindowsOutline } from '../state/outline.js';
import type { Rows } from '../state/rows.js';
import type { Timer } from '../timers/schedule.js';
import type { TimerSet } from '../timers/timer-set.js';
import type { Context } from './context.js';
import type { Policy } from './policy.js';

export const MAIN_OUTPUT = '';
export const LATE_OUTPUT = '$late';

/** The context with what only built-in operators use. */
export interface OperatorContext<S extends StateFields = StateFields> extends Context<S> {
  /** The key group's copy of the broadcast state. It can only be read. */
  readonly broadcast: unknown;
  /** When the key's timer of that name is due, as it stood before this attempt. */
  timerAt(name: string): number | undefined;
  /** Like `timers.set`, without the checks and the options object. */
  setTimer(name: string, at: number, eventTime: boolean): void;
  /** Emits with a given event time. Like `emit`, it copies the record, and throws if that cannot be stored. */
  emitAt(record: unknown, time: number | undefined, output?: string): void;
  /** Counts a record as late, and sends it to the late stream. */
  late(record: unknown): void;
  /** Sets something aside as a dead letter while the attempt goes on. */
  deadLetter(value: unknown, error: unknown): void;
  /** A checked copy that `raw` state may hold. Throws if the value cannot be stored. */
  copy<T>(value: T, what: string): T;
  /**
   * In-memory data derived from this key's state, such as a sorted index. It is made on first use, and dropped when
   * an attempt fails or the key leaves the cache.
   */
  memo<T>(make: () => T): T;
}

/** Keyed logic as the engine runs it. Actors, windows, joins and patterns all come down to this. */
export interface Operator<S extends StateFields = StateFields> {
  readonly id: string;
  readonly state: S;
  readonly policy: Policy;
  /** What its stored state means, such as a window's kind and size. Code that says otherwise may not take it over. */
  readonly storedAs?: string;
  /** Lets a client read its windows. */
  readonly windows?: WindowsOutline;
  /** Set if its state only holds records that wait for others. That counts as backlog, and has no limit per key. */
  readonly buffers?: boolean;
  /** The handler names that `ctx.send` and clients may address. Only actors have them. */
  readonly handlers?: readonly string[];
  /** Keeps this operator's broadcast state, under the empty key of every key group. */
  readonly broadcast?: Operator;
  /** `value` is decoded for this attempt alone. A promise makes the attempt async. */
  onMessage(ctx: OperatorContext<S>, input: string, value: unknown): unknown;
  /**
   * Takes a record without an attempt, straight into the rows of its first piece of state. It returns false, or throws
   * as `onMessage` would, only before it has changed anything.
   */
  absorb?(rows: Rows, timers: TimerSet, record: unknown, time: number, watermark: number, copier: Copier): boolean;
  /** Unlike user code, a built-in operator may set event-time timers without event time: they fire when input ends. */
  onTimer?(ctx: OperatorContext<S>, timer: Timer): unknown;
  /** Gives a record to emit in place of a message that became a dead letter. */
  onGiveUp?(value: unknown): unknown;
  /** Lets an operator that wraps users' records report the record itself in a dead letter. */
  describe?(failure: Failure): Failure;
}

/** An operator in its place in a job. */
export interface PlacedOperator {
  readonly operator: Operator;
  /** Its outputs by name. */
  readonly outlets: Map<string, Outlet>;
  /** Whether any stream feeds it. Only then does it get watermarks. */
  fed: boolean;
  /** Whether any stream with event time feeds it. */
  timed: boolean;
}

/** What the engine needs to know about a job. */
export interface Program {
  readonly name: string;
  readonly keyGroups: number;
  readonly operators: ReadonlyMap<string, PlacedOperator>;
  readonly idempotencyTtlMs: number;
  readonly upgradeWaitMs: number;
  readonly maxKeyStateBytes: number;
}
