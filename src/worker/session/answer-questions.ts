import { setTimeout as sleep } from 'node:timers/promises';
import type { Archive } from '../../checkpoint/archive.js';
import { ANSWER_EVERY_MS } from '../../checkpoint/recovery/other-redis.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/**
 * Before a worker on another Redis takes over the checkpoint store, it leaves a question there (see
 * `refuseIfRunElsewhere`). While this worker is the coordinator, it answers that the job is still running.
 */
export async function answerQuestions(scope: SessionScope, control: Control, archive: Archive): Promise<never> {
  const generation = Number(scope.generation);
  for (;;) {
    await sleep(ANSWER_EVERY_MS, undefined, { signal: scope.signal });
    // Answer only after a successful poll. A job whose Redis is gone must stay silent, so that it can move to another.
    await control.polled.next();
    // Errors are ignored here, since checkpoints report a failing store.
    if (control.isCoordinator) await archive.answer(generation).catch(() => {});
  }
}
