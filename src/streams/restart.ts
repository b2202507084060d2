import { type Backoff, backoffOf } from '../actors/policy.js';
import type { Duration } from '../base/time/duration.js';

/** How a source's split, a sink or the checkpoint store is retried when it fails. The rest of the job keeps running. */
export interface RestartOptions {
  /** After this many failures in a row the worker stops. By default it keeps trying. */
  attempts?: number;
  /** The wait after the first failure. The default is 100 ms. */
  delay?: Duration;
  /** Whether the wait doubles each time (the default) or stays the same. */
  backoff?: 'exponential' | 'fixed';
  /** The upper limit of the wait. The default is 5 s, or `delay` if that is longer. */
  maxDelay?: Duration;
  /** Each wait is shortened at random by up to this fraction, from 0 to 1. The default is 0.2. */
  jitter?: number;
}

export function restartOf(options: RestartOptions, owner: string): Backoff {
  return backoffOf(options, 'restart', owner, { attempts: Infinity, maxDelayMs: 5000 });
}
