import { SetupError } from '../../base/errors.js';
import type { Link } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Archive } from '../archive.js';
import type { RefillSetup } from '../recovery/refill.js';
import { type InstanceNotes, readNotes } from './instance.js';
import { parseField } from './request.js';

type StoppedWith = NonNullable<InstanceNotes['stoppedWith']>;

/** A worker was started on a job that has been stopped. */
export class JobStopped extends SetupError {
  constructor(
    job: string,
    readonly location: string,
  ) {
    super(
      `The job '${job}' was stopped with a savepoint: go on from it with --from ${location}, or discard the job's state with --fresh.`,
    );
  }
}

/** The savepoint that the job was stopped with, if Redis or the store knows of one. */
export async function stoppedWith(home: Link, archive: Archive | undefined): Promise<StoppedWith | undefined> {
  const marked = await archive?.instance();
  const seen = await inspect(home, ['status', 'instance', 'halt', 'stoppedWith']);
  const isOfThisRun = seen.status === 'running' && seen.instance === (marked ?? seen.instance);
  if (isOfThisRun && seen.halt === 'stopped') return parseField(seen.stoppedWith);
  // The stop is not finished: the worker must join, so that a coordinator tells the other workers and the client.
  if (isOfThisRun && seen.halt !== '') return undefined;
  return (await readNotes(archive, marked)).stoppedWith;
}

/**
 * Throws `JobStopped` if the job was stopped with a savepoint. `last` is the instance that this worker ran before. If
 * that instance was stopped without this worker noticing, the worker must not join its successor either.
 */
export async function refuseIfStopped({ job, home, archive }: RefillSetup, last: string | undefined): Promise<void> {
  const isReplaced = last !== undefined && last !== (await archive?.instance());
  const stop = (isReplaced && (await readNotes(archive, last)).stoppedWith) || (await stoppedWith(home, archive));
  if (stop) throw new JobStopped(job, stop.location);
}
