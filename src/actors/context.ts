import type { Key } from '../dispatcher/key-group.js';
import type { Duration } from '../duration.js';
import { checkId } from '../settings.js';
import type { StateFields, StateOf } from '../state/fields.js';
import type { Timers } from '../timers/schedule.js';
import type { Counter, LabelValues } from './counter.js';
import type { Operator } from './operator.js';

/** Carries a type for the compiler to infer from. */
export interface Typed<T> {
  readonly type?: T;
}

/** Declares the type of what a handler emits: `emits: typed<Alert>()`. */
export function typed<T>(): Typed<T> {
  return {};
}

/** Names a further output of a step, beside its main one. */
export interface SideOutput<T> extends Typed<T> {
  readonly name: string;
}

/** Declares a side output. Write to it with `ctx.emitTo`, and read it with `stream.sideOutput`. */
export function sideOutput<T>(name: string): SideOutput<T> {
  return { name: checkId(name, 'The name of a side output') };
}

/** An actor's handlers by name. */
export type Handlers = Record<string, (ctx: never, input: never) => unknown>;

/** The definition of a kind of actor, made by `actor()`. Each key is one instance of it. */
export interface Actor<S extends StateFields = StateFields, H = unknown, Out = unknown> {
  readonly name: string;
  /** Carries the types; absent at run time. */
  readonly types?: { state: S; handlers: H; output: Out };
  /** @internal */
  readonly operator: Operator;
}

/** The arguments that a handler takes after `ctx`. */
export type InputOf<Handler> = Handler extends (ctx: never, ...input: infer Input) => unknown ? Input : never;

/** An actor's handlers as methods that all return `Result`. */
export type Sender<H, Result> = { readonly [Name in keyof H]: (...input: InputOf<H[Name]>) => Result };

/**
 * What a handler works with. Everything done through it commits together when the handler returns, and is dropped if
 * the handler throws or times out. It cannot be used after that.
 */
export interface Context<S extends StateFields = StateFields, Out = unknown> {
  readonly key: string;
  /** This key's state. An object read from it may be changed in place, which counts as writing it. */
  readonly state: StateOf<S>;
  readonly timers: Timers;
  /** The processing time at which this attempt began, in epoch milliseconds. */
  readonly now: number;
  /** The event time of this record or event-time timer, if it has one. */
  readonly eventTime: number | undefined;
  /** How far event time has come. `-Infinity` before the first watermark, `Infinity` at the end of bounded input. */
  readonly watermark: number;
  /** The same on every attempt at this message. Give it to outside systems as an idempotency key. */
  readonly messageId: string;
  /** 1 for the first try, 2 for the first retry, and so on. */
  readonly attempt: number;
  /** Aborted when the attempt times out or its key moves to another worker. */
  readonly signal: AbortSignal;
  /** Sends a message to an actor of this job: `ctx.send(account, 'bob').deposit(5)`. */
  send<H>(actor: Actor<StateFields, H>, key: Key, options?: { delay?: Duration }): Sender<H, void>;
  /** Adds a record to the output. */
  emit(record: Out): void;
  /** Adds a record to a side output. */
  emitTo<T>(output: SideOutput<T>, record: NoInfer<T>): void;
  /** Adds to a metric made by `counter()`, by default 1. An attempt that fails counts nothing, so retries count once. */
  count(counter: Counter<never>, amount?: number): void;
  count<Label extends string>(counter: Counter<Label>, amount: number, labels: LabelValues<NoInfer<Label>>): void;
}

/** An actor's handlers as methods that resolve to their replies. */
export type Caller<H> = {
  readonly [Name in keyof H]: (
    ...input: InputOf<H[Name]>
  ) => Promise<H[Name] extends (...input: never[]) => infer Reply ? Awaited<Reply> : never>;
};
