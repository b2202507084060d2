import { counted } from '../../base/describe.js';
import type { Backpressure } from './backpressure.js';
import type { WorkerScope } from './scope.js';

const REPEAT_AFTER_MS = 60_000;
/** Below this size, dead letters are not mentioned as a reason why Redis is full. */
const NOTABLE_LETTER_BYTES = 1024 * 1024;

/** Warns that the job waits for memory or for dead letters to be cleared: once a minute, or when the advice changes. */
export class FullWarning {
  private warned = { at: -Infinity, mentionsLetters: false };

  constructor(private readonly scope: Pick<WorkerScope, 'log' | 'plan'>) {}

  warnIfFull({ isOutOfMemory, isFullOfDeadLetters, levels }: Backpressure): void {
    if (!isOutOfMemory && !isFullOfDeadLetters) return;
    const { log, plan } = this.scope;
    const { deadLetters } = levels;
    const mentionsLetters = isFullOfDeadLetters || deadLetters >= NOTABLE_LETTER_BYTES;
    if (mentionsLetters === this.warned.mentionsLetters && performance.now() < this.warned.at + REPEAT_AFTER_MS) return;
    this.warned = { at: performance.now(), mentionsLetters };
    const letters = `The job's dead letters take ${counted(deadLetters, 'byte')}`;
    const advice = 'Run `keyloom dead-letters` to list them, and retry or discard them';
    if (isFullOfDeadLetters) {
      log.warn(
        `${letters}, more than its maxDeadLetterBytes of ${plan.maxDeadLetterBytes}, so sources and clients wait. ${advice}, or raise that option.`,
      );
      return;
    }
    const full =
      'Redis has reached its maxmemory, so sources and clients wait while the backlog drains. If this lasts, raise maxmemory or give state a TTL.';
    log.warn(mentionsLetters ? `${full} ${letters}. ${advice}.` : full);
  }
}
