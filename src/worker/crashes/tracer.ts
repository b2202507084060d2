import { createHook, executionAsyncResource } from 'node:async_hooks';
import { setUserCodeHook, type WatchedWork } from '../../base/crash-watch.js';

/** One call of users' code, or a whole piece of work, as the worker that watches it knows it. */
export interface Span {
  readonly owner: SpanOwner;
  readonly work: WatchedWork;
  /** Its identity in crash reports. */
  readonly suspect: string;
  /** The span of the next call of users' code in the same work. It throws if that call must not run. */
  next(place: number | string | undefined): Span;
  /** The span of the work as a whole. */
  readonly whole: Span;
}

export interface SpanOwner {
  /** The main thread now runs this span of the owner's, or none of them. */
  onRunning(span: Span | undefined): void;
}

const SPAN = Symbol('keyloom.span');
type Resource = { [SPAN]?: Span };

let current: Span | undefined;
/** The spans that callbacks have interrupted. */
const interrupted: (Span | undefined)[] = [];
let users = 0;

/**
 * Every promise, timer and socket inherits the span in which it was made. `AsyncLocalStorage` would do that too, but
 * tells nobody when a span is entered again, and the heartbeat thread must know while the main one is stuck in it.
 */
const hook = createHook({
  init(_id, _type, _trigger, resource) {
    const span = runningSpan();
    if (span) (resource as Resource)[SPAN] = span;
  },
  before() {
    interrupted.push(current);
    switchTo((executionAsyncResource() as Resource)[SPAN]);
  },
  after: () => switchTo(interrupted.pop()),
});

/** Follows spans through async calls, which slows every promise of the process, until the result is called. */
export function startTracing(): () => void {
  if (users++ === 0) {
    hook.enable();
    setUserCodeHook(enterNextCall);
  }
  return () => {
    if (--users > 0) return;
    hook.disable();
    setUserCodeHook(undefined);
    switchTo(undefined);
    interrupted.length = 0;
  };
}

/** Node handles an unhandled rejection in the context of its promise, but calls no `before` hook for it. */
export function runningSpan(): Span | undefined {
  return current ?? (executionAsyncResource() as Resource)[SPAN];
}

export function inSpan<T>(span: Span, run: () => T): T {
  const outer = current;
  switchTo(span);
  try {
    return run();
  } finally {
    switchTo(outer);
  }
}

/** Tells the owner of the running span that its suspect has changed. */
export function reenter(): void {
  current?.owner.onRunning(current);
}

function enterNextCall(place: number | string | undefined): void {
  if (!current) return;
  const { whole } = current;
  try {
    switchTo(current.next(place));
  } catch (verdict) {
    switchTo(whole);
    throw verdict;
  }
}

function switchTo(span: Span | undefined): void {
  if (span === current) return;
  if (current && current.owner !== span?.owner) current.owner.onRunning(undefined);
  current = span;
  reenter();
}
