import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { checkOptions, wholeNumber } from '../base/settings.js';
import { type Duration, positiveMs, toMs } from '../base/time/duration.js';
import { type Rate, type RateLimit, rateOf } from './rate-limit.js';

/** How a failed message is retried. The key's later messages wait meanwhile, so order is kept. */
export interface RetryOptions {
  /**
   * The total number of attempts before a message becomes a dead letter. The default is 5; `Infinity` never gives up.
   */
  attempts?: number;
  /** The wait before the first retry. The default is 100 ms. */
  delay?: Duration;
  /** Whether the wait doubles each time (the default) or stays the same. */
  backoff?: 'exponential' | 'fixed';
  /** The upper limit of the wait. The default is 30 s, or `delay` if that is longer. */
  maxDelay?: Duration;
  /** Each wait is shortened at random by up to this fraction, from 0 to 1. The default is 0.2. */
  jitter?: number;
}

/** How handlers are run. */
export interface HandlerOptions {
  /** How long an async handler may take before the attempt counts as failed. The default is 30 s. */
  timeout?: Duration;
  /** How a message is retried after its handler throws or times out. */
  retry?: RetryOptions;
  /** How many keys may have an async handler pending at once, per worker. The default is 1,000. */
  concurrency?: number;
  /** Limits each key's attempts. Its messages wait in order meanwhile. The count is stored with the key. */
  rateLimit?: RateLimit;
  /** Limits the attempts of all keys together, across all workers. */
  jobRateLimit?: RateLimit;
  /**
   * How much may wait for one key that is retrying, paused, rate-limited or slow, before the key is full. The default is
   * the job's `maxBacklogBytes`. A step's slow keys have this bound only if it is set.
   */
  maxWaitingBytes?: number;
  /**
   * What happens to further messages for a full key. With `'wait'`, the default, its clients and the sources that feed
   * it wait. With `'refuse'` they fail with the code `key-full`: a client gets the error, and any other message becomes
   * a dead letter.
   */
  whenFull?: 'wait' | 'refuse';
}

export const HANDLER_OPTIONS = [
  'timeout',
  'retry',
  'concurrency',
  'rateLimit',
  'jobRateLimit',
  'maxWaitingBytes',
  'whenFull',
] as const;

/** `RetryOptions` after validation, with the defaults applied. */
export interface Backoff {
  readonly attempts: number;
  /** The wait after `failures` consecutive failures (1 or more). `random`, from 0 to 1, decides the jitter. */
  delayMs(failures: number, random: number): number;
}

/** `HandlerOptions` after validation, with the defaults applied. */
export interface Policy extends Backoff {
  readonly timeoutMs: number;
  readonly concurrency: number;
  readonly keyRate?: Rate;
  readonly jobRate?: Rate;
  /** Set if a held key has a bound of its own. Without `maxBytes`, that is the job's `maxBacklogBytes`. */
  readonly waiting?: { readonly maxBytes: number | undefined; readonly refuses: boolean };
}

/** The policy of an actor or a `process` step, whose keys are the user's own. */
export function keyedPolicyOf(options: HandlerOptions, owner: string): Policy {
  const { maxWaitingBytes, whenFull = 'wait' } = options;
  if (whenFull !== 'wait' && whenFull !== 'refuse') {
    throw new SetupError(`The whenFull of ${owner} is ${show(whenFull)}, but it must be 'wait' or 'refuse'.`);
  }
  const maxBytes =
    maxWaitingBytes === undefined ? undefined : wholeNumber(maxWaitingBytes, `The maxWaitingBytes of ${owner}`, 1024);
  return {
    ...policyOf(options, owner),
    keyRate: rateOf(options.rateLimit, 'rateLimit', owner),
    jobRate: rateOf(options.jobRateLimit, 'jobRateLimit', owner),
    waiting: { maxBytes, refuses: whenFull === 'refuse' },
  };
}

export function policyOf(options: HandlerOptions, owner: string): Policy {
  const { retry = {}, timeout = '30s', concurrency = 1000 } = options;
  return {
    ...backoffOf(retry, 'retry', owner, { attempts: 5, maxDelayMs: 30_000 }),
    timeoutMs: positiveMs(timeout, `The timeout of ${owner}`),
    concurrency: wholeNumber(concurrency, `The concurrency of ${owner}`, 1),
  };
}

/** Validates retry options. Errors name them by `option`, such as `retry`, and `owner`, such as `the actor 'cart'`. */
export function backoffOf(
  options: RetryOptions,
  option: string,
  owner: string,
  defaults: { attempts: number; maxDelayMs: number },
): Backoff {
  checkOptions(options, `The ${option} of ${owner}`, ['attempts', 'delay', 'backoff', 'maxDelay', 'jitter']);
  const what = (name: string): string => `The ${option} ${name} of ${owner}`;
  const { attempts = defaults.attempts, backoff = 'exponential', jitter = 0.2 } = options;
  const firstMs = toMs(options.delay ?? 100, what('delay'));
  const maxMs = toMs(options.maxDelay ?? Math.max(firstMs, defaults.maxDelayMs), what('maxDelay'));
  if (backoff !== 'exponential' && backoff !== 'fixed') {
    throw new SetupError(`${what('backoff')} is ${show(backoff)}, but it must be 'exponential' or 'fixed'.`);
  }
  if (!(jitter >= 0 && jitter <= 1)) {
    throw new SetupError(`${what('jitter')} is ${show(jitter)}, but it must be from 0 to 1.`);
  }
  return {
    attempts: attempts === Infinity ? attempts : wholeNumber(attempts, what('attempts'), 1),
    delayMs(failures, random) {
      const growth = backoff === 'fixed' ? 1 : 2 ** Math.min(failures - 1, 40);
      return Math.round(Math.min(firstMs * growth, maxMs) * (1 - jitter * random));
    },
  };
}
