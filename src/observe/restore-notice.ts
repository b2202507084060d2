import type { LastRestore } from '../storage/redis/last-restore.js';
import { time } from './diagnosis/wording.js';
import type { RestoreNotice } from './status.js';
import type { Topology } from './topology.js';

/** Describes what a restore may have lost or repeated, given the job's sources, actors and sinks. */
export function restoreNoticeOf({ at, checkpoint, checkpointAt }: LastRestore, { nodes }: Topology): RestoreNotice {
  const since = checkpointAt === null ? 'until then' : 'in between';
  const effects = [
    checkpointAt === null
      ? 'Redis had lost data of the job and there was no checkpoint, so the job started from the beginning, without its state.'
      : `Redis had lost data of the job, which went back to checkpoint ${checkpoint}, taken ${time(Math.max(0, at - checkpointAt))} earlier.`,
    nodes.some(({ label }) => label === 'actor') &&
      (checkpointAt === null
        ? 'Everything that clients had sent until then is lost.'
        : 'What clients sent in between may be lost, unless it was acknowledged as durable.'),
    nodes.some(({ kind }) => kind === 'source') &&
      `What sources had read ${since} is read again, if they still have it.`,
    `Handlers may repeat what they did outside the job ${since}, and dead letters made, retried or discarded ${since} are back as they were.`,
    nodes.some(({ kind, waitsForCheckpoints }) => kind === 'sink' && !waitsForCheckpoints) &&
      'Sinks that do not wait for checkpoints may get records twice.',
  ];
  return { at, checkpoint, checkpointAt, detail: effects.filter(Boolean).join(' ') };
}
