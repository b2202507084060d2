import type { KeyBody } from './bodies.js';

/** `GET /v1/state`, with what says why a key waits. */
export interface ControlledKeyBody extends KeyBody {
  timers: (KeyBody['timers'][number] & { cron?: string; zone?: string })[];
  waiting: (KeyBody['waiting'][number] & { name?: string })[];
  /** With `next`, no further try follows. */
  retry?: NonNullable<KeyBody['retry']> & { next?: 'on-failure' | 'dead-letter' };
  pausedAt?: number;
  rateLimitedUntil?: number;
}
