/*
 * User code can crash its whole worker: by an uncaught error, `process.exit`, an exhausted heap or an endless loop. The
 * record that caused the crash is then read again, and crashes the next worker. After a few crashes, workers therefore
 * _watch_: they track which work is running, and treat work that has crashed them repeatedly as if it had thrown.
 * This file is the interface that the core uses. `worker/crashes` implements it.
 */

/** A message, timer, record or sink write that runs users' code. */
export interface WatchedWork {
  /** The key group, split or lane that commits its outcome. */
  readonly task: string;
  /** The id of the actor, step, source or sink. */
  readonly step: string;
  /** A readable description that also identifies the work: every worker gives the same work the same name. */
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
  /** Whether this worker is watching. If not, as in a healthy job, work need not go through `run`. */
  readonly isOn: boolean;
  /**
   * Calls `start`, and attributes all that it causes, also asynchronously, to `work`. Returns an error instead if the
   * work is known to crash.
   */
  run(work: WatchedWork, start: () => void): CrashError | undefined;
  /** Tells the watchdog that a long synchronous loop is making progress. Cheap enough to call for every record. */
  pulse(): void;
}

const MAX_QUOTED_CHARS = 100;

/** Quotes a user's text for `WatchedWork.name`: on one line, and only its end if it is long. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED_CHARS ? `…${text.slice(-MAX_QUOTED_CHARS)}` : text);
}

type UserCodeHook = (place: number | string | undefined) => void;

let onEnter: UserCodeHook | undefined;

/**
 * Call this first in a `try` block around user code, if the `catch` gives up less than the whole work: one window, one
 * joined pair, one branch. It throws if workers have crashed in this same block, so that a crash loses no more than an
 * error would. A block is identified by the order of these calls within the work. A source's reader passes `place`,
 * the input's position in its split, instead, because its batches differ from one worker to the next.
 */
export function enterUserCode(place?: number | string): void {
  onEnter?.(place);
}

/** Installs the implementation of `enterUserCode`. It is set only while some worker of this process is watching. */
export function setUserCodeHook(hook: UserCodeHook | undefined): void {
  onEnter = hook;
}
