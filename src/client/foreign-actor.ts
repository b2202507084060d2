import type { Operator } from '../actors/operator.js';
import { TerminalError } from '../base/errors.js';
import { jobsHosting } from '../streams/job.js';
import type { JobView } from './job-view.js';
import { readJob, type WaitOptions } from './read-job.js';

/**
 * Whether this process has put the actor in other jobs only, which suggests a client of the wrong job. An actor that is
 * in no job may simply be newer than the running workers, and its messages wait for an upgrade.
 */
export function isOfOtherJob(actor: Operator, job: string): boolean {
  const jobs = jobsHosting(actor);
  return jobs !== undefined && !jobs.has(job);
}

/** One check for each client and actor. Messages await the same promise, so they resume in the order of sending. */
const CHECKS = new WeakMap<JobView, Map<Operator, Promise<void>>>();

/** Rejects unless the job, as Redis has it now, hosts an actor of this name too. */
export function checkHostedToo(actor: Operator, job: JobView, { timeout }: WaitOptions): Promise<void> {
  const checks = CHECKS.get(job) ?? new Map<Operator, Promise<void>>();
  CHECKS.set(job, checks);
  if (!checks.has(actor)) {
    const checking = check(actor, job, { timeout });
    checks.set(actor, checking);
    checking.catch(() => checks.delete(actor));
  }
  return checks.get(actor)!;
}

async function check(actor: Operator, job: JobView, waiting: WaitOptions): Promise<void> {
  if (await readJob(job, 'actors', waiting, async () => job.definition.actors.includes(actor.id))) return;
  const [other] = jobsHosting(actor)!;
  throw new TerminalError(
    `The job '${job.name}' has no actor '${actor.id}', which belongs to the job '${other}': connect to that job instead.`,
    { code: 'unknown-actor' },
  );
}
