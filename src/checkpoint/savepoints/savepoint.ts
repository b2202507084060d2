import type { Duration } from '../../base/time/duration.js';

/** A copy of a job's state that belongs to the user: it can be moved, and the job never deletes it. */
export interface Savepoint {
  /** Tells it from every other savepoint, wherever it is moved. */
  id: string;
  /** The name that it was given, or one made from the time. */
  name: string;
  /** The name of the job that it was taken from. */
  job: string;
  /** Its folder or `s3://` address, which is what `from` takes. */
  location: string;
  /** The moment that it describes, in epoch milliseconds. */
  createdAt: number;
  /** How many key groups that job had. */
  keyGroups: number;
  /** The size of its data. */
  bytes: number;
  /** Whether the job stopped with it, and so has done nothing that it does not hold. */
  stopped: boolean;
  /** Whether every event-time window and timer had fired. It is false after a drain that ran out of time. */
  drained: boolean;
}

/** Options of `client.savepoint`. */
export interface SavepointOptions {
  /** Up to 100 letters, digits, dots, dashes and underscores. The default is made from the time. */
  name?: string;
  /** After this long the job gives the savepoint up, and goes on. The default is 10 minutes. */
  timeout?: Duration;
  /** Ends the wait, but not the savepoint. */
  signal?: AbortSignal;
}

/** Options of `client.stopWithSavepoint`. */
export interface StopWithSavepointOptions extends SavepointOptions {
  /** Moves event time to its end first, so that event-time windows and timers fire. */
  drain?: boolean;
}
