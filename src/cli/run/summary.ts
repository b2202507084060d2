import { basename, relative } from 'node:path';
import { counted, withoutCredentials } from '../../base/describe.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { JobSummary } from '../../worker/membership/summary.js';
import type { FlagValues } from '../command.js';
import type { JobOutline } from './run-worker.js';

/** Logs that a job has finished its input, with any late records and dead letters and what to do about them. */
export function printSummary(job: JobOutline, summary: JobSummary, flags: FlagValues, stopping: boolean): void {
  if (summary.alreadyFinished) {
    log.info(`Job ${job.name} had already finished its input. To forget its state and run it again, add --fresh.`);
  } else if (job.endsWithInput) {
    log.info(`Job ${job.name} has finished.`);
  } else if (!stopping) {
    log.info(`Job ${job.name} has finished its input, and serves its actors until it is stopped.`);
  }
  if (summary.lateRecords > 0) {
    log.warn(
      `${counted(summary.lateRecords, 'record')} came too late for event time. ` +
        "A larger outOfOrder in the source's eventTime would wait for such records.",
    );
  }
  if (summary.deadLetters > 0) {
    const { command, lacksCredentials } = listingCommand(job.name, flags);
    const how = lacksCredentials ? 'To list dead letters, add the credentials to' : 'To list dead letters, run';
    log.warn(`Job ${job.name} has ${counted(summary.deadLetters, 'dead letter')}. ${how}: ${command}`);
  }
}

function listingCommand(jobName: string, flags: FlagValues): { command: string; lacksCredentials: boolean } {
  const words = [...program(), 'dead-letters', jobName];
  const redis = flags.text('redis');
  const dataDir = flags.text('data-dir');
  const isSecret = redis !== undefined && redis !== withoutCredentials(redis);
  const leftToVariable = isSecret && flags.isFromVariable('redis');
  if (redis === undefined && dataDir !== undefined) words.push('--data-dir', dataDir);
  if (redis !== undefined && !leftToVariable) words.push('--redis', withoutCredentials(redis));
  return { command: words.map(shellWord).join(' '), lacksCredentials: isSecret && !leftToVariable };
}

/** The words with which the user's shell can start this program. */
function program(): string[] {
  const script = process.argv[1]!;
  if (/node_modules[\\/]\.bin[\\/]/.test(script)) return ['npx', 'keyloom'];
  if (basename(script) === 'keyloom') return ['keyloom'];
  const nearby = relative('.', script);
  return ['node', ...process.execArgv, nearby.startsWith('..') ? script : nearby];
}

function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
