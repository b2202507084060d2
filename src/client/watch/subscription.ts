import { isDeepStrictEqual, types } from 'node:util';
import { type Deferred, deferred } from '../../base/async/deferred.js';
import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';

/** A key's state as plain data. */
export type State = Record<string, unknown>;

/** Decodes a state. It returns a function that gives a new copy at each call. */
export type ReadState = () => () => State;

/** Is told of one key's committed states, in order. Neither method may throw. */
export interface Observer {
  /** The state may have changed. Nothing is decoded unless `read` is called, which may be later. */
  onState(read: ReadState): void;
  /** No further state will come. */
  onError(error: unknown): void;
}

/** Starts to tell an observer of states, never before it has returned. Returns the function that stops that. */
export type Subscribe = (observer: Observer) => () => void;

/** The listeners of each signal. Node warns of more than ten on a signal, and takes linear time to add one. */
const ON_ABORT = new WeakMap<AbortSignal, Set<() => void>>();

/** Subscribes until the returned function is called. An abort of `signal` reaches the observer as an error. */
function subscribeUntil(subscribe: Subscribe, signal: AbortSignal | undefined, observer: Observer): () => void {
  signal?.throwIfAborted();
  const unsubscribe = subscribe(observer);
  if (!signal) return unsubscribe;
  const listeners = ON_ABORT.get(signal) ?? new Set();
  if (!ON_ABORT.has(signal)) {
    ON_ABORT.set(signal, listeners);
    signal.addEventListener('abort', () => {
      for (const listener of listeners) listener();
    });
  }
  const abort = (): void => observer.onError(signal.reason);
  listeners.add(abort);
  return () => {
    listeners.delete(abort);
    unsubscribe();
  };
}

/** Returns a filter that gives each state unless it equals the one before. It compares a copy that no user holds. */
function changesOnly(): (read: ReadState) => State | undefined {
  let last: State | undefined;
  return (read) => {
    const copy = read();
    const state = copy();
    if (isDeepStrictEqual(state, last)) return undefined;
    last = state;
    return copy();
  };
}

/**
 * The states of a subscription, of which only the newest waits for the reader. It subscribes at the first `next`. It is
 * no generator, since a generator's `return` would queue behind a `next` that may never settle.
 */
export class StateIterator implements AsyncIterableIterator<State> {
  private readonly ifChanged = changesOnly();
  private readonly waiting: Deferred<IteratorResult<State>>[] = [];
  private newest: ReadState | undefined;
  private unsubscribe: (() => void) | undefined;
  private isDone = false;
  /** The error that the reader has yet to be given. */
  private failure: { error: unknown } | undefined;

  constructor(
    private readonly subscribe: Subscribe,
    private readonly signal: AbortSignal | undefined,
  ) {}

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<State>> {
    const result = deferred<IteratorResult<State>>();
    this.waiting.push(result);
    this.serve();
    return result.promise;
  }

  async return(): Promise<IteratorResult<State>> {
    this.end(undefined);
    return { done: true, value: undefined };
  }

  private serve(): void {
    if (this.waiting.length === 0) return;
    if (this.isDone) {
      if (this.failure) this.waiting.shift()!.reject(this.failure.error);
      this.failure = undefined;
      for (const result of this.waiting.splice(0)) result.resolve({ done: true, value: undefined });
      return;
    }
    try {
      this.unsubscribe ??= subscribeUntil(this.subscribe, this.signal, {
        onState: (read) => {
          this.newest = read;
          this.serve();
        },
        onError: (error) => this.end({ error }),
      });
      const value = this.newest && this.ifChanged(this.newest);
      this.newest = undefined;
      if (value) this.waiting.shift()!.resolve({ done: false, value });
    } catch (error) {
      this.end({ error });
    }
  }

  private end(failure: { error: unknown } | undefined): void {
    if (!this.isDone) this.unsubscribe?.();
    this.isDone = true;
    this.newest = undefined;
    this.failure = failure;
    this.serve();
  }
}

/** The wait for the first state that meets a condition. The condition sees each state as it arrives. */
export class StateWait {
  /** Whether any state has arrived. */
  hasState = false;
  isOver = false;
  private readonly result = deferred<State>();
  private readonly unsubscribe: () => void;

  constructor(subscribe: Subscribe, condition: (state: never) => unknown, signal: AbortSignal | undefined) {
    if (typeof condition !== 'function') {
      throw new SetupError(`The condition of waitFor() is ${show(condition)}, but it must be a function of the state.`);
    }
    const ifChanged = changesOnly();
    this.unsubscribe = subscribeUntil(subscribe, signal, {
      onState: (read) => {
        this.hasState = true;
        try {
          const state = ifChanged(read);
          if (!state || !meets(condition, state)) return;
          this.end();
          this.result.resolve(state);
        } catch (error) {
          this.fail(error);
        }
      },
      onError: (error) => this.fail(error),
    });
  }

  get promise(): Promise<State> {
    return this.result.promise;
  }

  fail(error: unknown): void {
    this.end();
    this.result.reject(error);
  }

  private end(): void {
    if (!this.isOver) this.unsubscribe();
    this.isOver = true;
  }
}

function meets(condition: (state: never) => unknown, state: State): boolean {
  const answer = condition(state as never);
  if (!types.isPromise(answer)) return Boolean(answer);
  answer.catch(() => {});
  throw new SetupError(
    'The condition of waitFor() returned a promise, but it must answer at once: use watch() instead.',
  );
}
