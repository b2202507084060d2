import { setTimeout as sleep } from 'node:timers/promises';
import type { Archive } from '../../checkpoint/archive.js';
import { ANSWER_EVERY_MS } from '../../checkpoint/recovery/other-redis.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/** While this worker coordinates, it tells any worker that asks from another Redis that the job is alive on this one. */
export async function answerQuestions(scope: SessionScope, control: Control, archive: Archive): Promise<never> {
  const generation = Number(scope.generation);
  for (;;) {
    await sleep(ANSWER_EVERY_MS, undefined, { signal: scope.signal });
    // A job whose Redis is gone must stay silent, so that it can move to another.
    await control.polled.next();
    // A store that fails is reported by the checkpoints.
    if (control.isCoordinator) await archive.answer(generation).catch(() => {});
  }
}
