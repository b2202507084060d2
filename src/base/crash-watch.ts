/**
 * Users' code can take its whole worker down: by an error that nothing catches, `process.exit`, an exhausted heap or
 * an endless loop. The record that caused it is then read again, and takes down the next worker. After a few deaths,
 * workers therefore note which work is running, and work that has crashed them repeatedly is treated as if it had
 * thrown. This is the side of that which the core sees; `worker/crashes` has the rest.
 */

/** A message, timer, record or sink write that runs users' code. */
export interface WatchedWork {
  /** The key group, split or lane that commits its outcome. */
  readonly task: string;
  /** The id of the actor, step, source or sink. */
  readonly step: string;
  /** Describes it for people, and identifies it: every worker gives the same work the same name. */
  readonly name: string;
  /** Its handler's timeout, if it has a handler. */
  readonly timeoutMs?: number;
  /** For a message: when its key group took it from the mailbox, which may have been under an earlier owner. */
  readonly arrivedAt?: number;
}

/** What a dead letter says of work that has crashed its workers. */
export interface CrashError extends Error {
  readonly crashes: number;
}

export interface CrashWatch {
  /** False in a healthy job, whose work need not go through `run`. */
  readonly isOn: boolean;
  /** Calls `start`, and notes that it and all its async consequences are `work`. Returns an error instead if it must not run. */
  run(work: WatchedWork, start: () => void): CrashError | undefined;
  /** Shows that a long synchronous loop is getting on. It is cheap enough for every record. */
  pulse(): void;
}

const MAX_QUOTED_CHARS = 100;

/** Users' text for a name: short, and on one line. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED_CHARS ? `…${text.slice(-MAX_QUOTED_CHARS)}` : text);
}

type UserCodeHook = (place: number | string | undefined) => void;

let onEnter: UserCodeHook | undefined;

/**
 * Call it first in a `try` block around users' code, if the `catch` sets aside less than the whole work: one window,
 * one pair, one branch. It throws if workers have crashed in this very block, and so makes a crash cost no more than
 * an error would. Such calls are told apart by their order within the work. A reader, whose batches differ from one
 * worker to the next, gives the `place` of the input in its split instead.
 */
export function enterUserCode(place?: number | string): void {
  onEnter?.(place);
}

/** Says what `enterUserCode` does, while any worker of this process is watching. */
export function setUserCodeHook(hook: UserCodeHook | undefined): void {
  onEnter = hook;
}
