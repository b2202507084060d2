import type { Actor } from '../actors/context.js';
import { counted, show } from '../base/describe.js';
import { SetupError, TerminalError } from '../base/errors.js';
import { MAX_KEY_CHARS } from '../base/limits.js';
import { checkFunction, checkOptions } from '../base/settings.js';
import { type Duration, positiveMs } from '../base/time/duration.js';
import type { JobView } from './job-view.js';
import { KeyScanner } from './scan/key-scanner.js';
import type { KeyState } from './scan/key-state.js';

/** Options of `scan`. */
export interface ScanOptions {
  /** Only keys that begin with this text. No character in it has a special meaning. */
  prefix?: string;
  /**
   * Is told of each key whose state is damaged or cannot be migrated, and may throw to end the scan. Without it, the
   * scan yields all other keys, and then throws.
   */
  onUnreadable?: (key: string, error: TerminalError) => void;
  /** How long each read waits for a Redis that is out of reach, or for a restore. The default is 30 s. */
  timeout?: Duration;
  /** Ends the scan, which then throws the signal's reason. */
  signal?: AbortSignal;
}

/** What `scan` yields for each key. */
export interface ScannedKey<State = Record<string, unknown>> {
  /** The key, as text. */
  key: string;
  /** Its state as one commit left it. */
  state: State;
}

/** The keys of an actor or a step that hold state. Each loop over the result is a new scan. */
export function scanKeys(job: JobView, subject: Actor | string, options: ScanOptions): AsyncIterable<ScannedKey> {
  return scanOf(options, ({ prefix, timeout, signal }) =>
    new KeyScanner(job, subject, { prefix, timeout, signal }).batches(),
  );
}

/** Validates the options of a scan, and applies `signal` and `onUnreadable` to the batches that `read` gives. */
export function scanOf(
  options: ScanOptions,
  read: (options: ScanOptions & { prefix: string }) => AsyncIterable<KeyState[]>,
): AsyncIterable<ScannedKey> {
  checkOptions(options, 'scan()', ['prefix', 'onUnreadable', 'timeout', 'signal']);
  const { prefix = '', onUnreadable, timeout, signal } = options;
  checkPrefix(prefix);
  if (onUnreadable !== undefined) checkFunction(onUnreadable, 'The onUnreadable of scan()');
  if (timeout !== undefined) positiveMs(timeout, 'The timeout');
  return {
    async *[Symbol.asyncIterator]() {
      let first: TerminalError | undefined;
      let unreadable = 0;
      for await (const batch of read({ ...options, prefix })) {
        for (const { key, state, error } of batch) {
          signal?.throwIfAborted();
          if (state) yield { key, state };
          if (!error) continue;
          await onUnreadable?.(key, error);
          first ??= error;
          unreadable++;
        }
      }
      if (!first || onUnreadable) return;
      throw new TerminalError(
        `The scan has yielded all but ${counted(unreadable, 'key')} that it could not read; onUnreadable is told of each. ${first.message}`,
        { code: first.code, cause: first },
      );
    },
  };
}

/** Throws unless a key could begin with this. */
export function checkPrefix(prefix: string): string {
  if (typeof prefix === 'string' && prefix.length <= MAX_KEY_CHARS && prefix.isWellFormed()) return prefix;
  throw new SetupError(
    `The prefix is ${show(prefix)}, but it must be text of at most ${MAX_KEY_CHARS} whole characters, like a key.`,
  );
}
