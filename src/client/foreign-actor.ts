import type { Operator } from '../actors/operator.js';
import { TerminalError } from '../errors.js';
import { jobsHosting } from '../streams/job.js';
import type { JobView } from './job-view.js';
import { reading, type WaitOptions } from './reading.js';

/**
 * Whether this process has defined the actor as part of other jobs only. An actor that it has put in no job may simply
 * be newer than the running workers, and its messages wait for them.
 */
export function isOfOtherJob(actor: Operator, job: string): boolean {
  const jobs = jobsHosting(actor);
  return jobs !== undefined && !jobs.has(job);
}

/** Throws unless the job, as Redis has it now, hosts an actor of this name too. */
export async function checkHostedToo(actor: Operator, job: JobView, waiting: WaitOptions): Promise<void> {
  if (await reading(job, 'actors', waiting, async () => job.definition.actors.includes(actor.id))) return;
  const [other] = jobsHosting(actor)!;
  throw new TerminalError(
    `The job '${job.name}' has no actor '${actor.id}', which belongs to the job '${other}': connect to that job instead.`,
    { code: 'unknown-actor' },
  );
}
