import { createHook, executionAsyncResource } from 'node:async_hooks';
import { setUserCodeHook, type WatchedWork } from '../../base/crash-watch.js';

/** What the tracer attributes running code to: a whole piece of work, or one call of users' code within it. */
export interface Span {
  readonly owner: SpanOwner;
  readonly work: WatchedWork;
  /** The text that identifies the span in crash reports. */
  readonly suspect: string;
  /**
   * Returns the span of the next call of users' code in the same work. Throws the verdict if that call must not run.
   */
  next(place: number | string | undefined): Span;
  /** The span of the work as a whole. */
  readonly whole: Span;
}

/** The session that a span belongs to. A process may run several workers, which share the tracer. */
export interface SpanOwner {
  /** Called when the main thread enters one of the owner's spans, or with `undefined` when it leaves them. */
  onRunning(span: Span | undefined): void;
}

const SPAN = Symbol('keyloom.span');
type Resource = { [SPAN]?: Span };

let current: Span | undefined;
/** A stack of the spans to return to when the async callbacks that are now running end. */
const interrupted: (Span | undefined)[] = [];
/** How many sessions of this process are tracing. */
let users = 0;

/**
 * Every promise, timer and socket inherits the span in which it was made. `AsyncLocalStorage` would do that too, but
 * gives no notice when a span is entered again. The heartbeat thread needs that notice, to know the span in which the
 * main thread is blocked.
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

/** Starts to follow spans through async calls, and returns the function that stops it. Tracing slows every promise. */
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

/**
 * The span of the running code. It falls back on the async resource, because Node handles an unhandled rejection in the
 * context of its promise, but calls no `before` hook for it.
 */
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

/** Tells the owner of the running span that the span, or its suspect, has changed. */
export function notifyOwner(): void {
  current?.owner.onRunning(current);
}

/** Implements `enterUserCode` of base/crash-watch.ts. */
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
  notifyOwner();
}
