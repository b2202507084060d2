import { setTimeout as sleep } from 'node:timers/promises';
import { childOf, MAX_TIMEOUT_MS, unlessAborted } from '../base/async/signal.js';
import { messageOf, show } from '../base/describe.js';
import { SetupError, TerminalError, TimeoutError } from '../base/errors.js';
import { randomId } from '../base/random-id.js';
import { checkId } from '../base/settings.js';
import { positiveMs } from '../base/time/duration.js';
import {
  parseField,
  parseSavepoints,
  type SavepointFailure,
  type SavepointRequest,
} from '../checkpoint/savepoints/request.js';
import type { Savepoint, StopWithSavepointOptions } from '../checkpoint/savepoints/savepoint.js';
import { Fenced } from '../storage/redis/link.js';
import { inspect } from '../storage/redis/record.js';
import { type JobView, POLL_INTERVAL_MS } from './job-view.js';

/** How long the client waits past the request's deadline, so that it can report the coordinator's own outcome. */
const OUTCOME_GRACE_MS = 5000;
/** How long a job may be without a worker, as when one is being replaced, before a request is refused. */
const NO_WORKER_MS = 3000;

export function stoppedError(job: string): TerminalError {
  return new TerminalError(
    `The job '${job}' is stopping or has stopped, and takes nothing until it is started again.`,
    {
      code: 'job-stopped',
    },
  );
}

/** Asks the coordinator for a savepoint, and waits for it. */
export async function askForSavepoint(
  job: JobView,
  stop: boolean,
  options: StopWithSavepointOptions,
): Promise<Savepoint> {
  const { signal, drain = false } = options;
  const timeoutMs = positiveMs(options.timeout ?? '10m', 'The timeout');
  if (typeof drain !== 'boolean') throw new SetupError(`The drain is ${show(drain)}, but it must be true or false.`);
  const id = randomId(6);
  const time = new Date(job.clock.now()).toISOString().replace(/[-:]|\..*/g, '');
  const name = checkName(options.name ?? `${time.replace('T', '-')}-${id.slice(0, 4)}`);
  signal?.throwIfAborted();

  const waiting = childOf(job.signal);
  const abort = (): void => waiting.abort(signal?.reason);
  signal?.addEventListener('abort', abort);
  const message = `The job '${job.name}' has not answered about the savepoint '${name}' in time; it may yet complete it.`;
  const timer = setTimeout(
    () => waiting.abort(new TimeoutError(message)),
    Math.min(timeoutMs + OUTCOME_GRACE_MS, MAX_TIMEOUT_MS),
  );
  const request = { id, name, stop, drain, deadline: job.clock.now() + timeoutMs };
  try {
    await unlessAborted(submit(job, request, waiting.signal), waiting.signal);
    return await unlessAborted(outcomeOf(job, request, waiting.signal), waiting.signal);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', abort);
    waiting.abort();
  }
}

export async function listSavepoints(job: JobView): Promise<Savepoint[]> {
  return parseSavepoints((await inspect(job.link, ['savepoints'])).savepoints);
}

function checkName(name: string): string {
  try {
    return checkId(name, 'The name of a savepoint');
  } catch (error) {
    throw new TerminalError(messageOf(error), { code: 'invalid-name' });
  }
}

/** Stores the request in the job record. Waits through a recovery, and briefly for a worker. */
async function submit(job: JobView, request: SavepointRequest, signal: AbortSignal): Promise<void> {
  for (let noWorkersSince: number | undefined; ; await sleep(POLL_INTERVAL_MS, undefined, { signal })) {
    if (!(await job.refresh())) continue;
    if (!job.definition.checkpoints) {
      throw new TerminalError(`The job '${job.name}' takes no checkpoints, and so no savepoints: turn them on first.`, {
        code: 'no-checkpoints',
      });
    }
    signal.throwIfAborted();
    const answer = await job.link
      .run('ask-savepoint', { id: request.id, request: JSON.stringify(request) })
      .catch((error) => (error instanceof Fenced ? 'fenced' : Promise.reject(error)));
    if (answer === 'taken') return;
    if (answer === 'stopped') throw stoppedError(job.name);
    if (answer === 'busy') {
      throw new TerminalError(`The job '${job.name}' is taking another savepoint: try again when that has ended.`, {
        code: 'savepoint-busy',
      });
    }
    noWorkersSince = answer === 'no-workers' ? (noWorkersSince ?? performance.now()) : undefined;
    if (noWorkersSince !== undefined && performance.now() - noWorkersSince > NO_WORKER_MS) {
      throw new TerminalError(
        `No worker runs the job '${job.name}', and a savepoint needs one: start a worker first.`,
        {
          code: 'savepoint-failed',
        },
      );
    }
  }
}

/** Polls the job record until the savepoint is listed, has failed, or its request has been lost. */
async function outcomeOf(job: JobView, { id, name }: SavepointRequest, signal: AbortSignal): Promise<Savepoint> {
  for (; ; await sleep(POLL_INTERVAL_MS, undefined, { signal })) {
    const seen = await inspect(job.link, ['status', 'savepoint', 'savepoints', 'savepointFailure']);
    const taken = parseSavepoints(seen.savepoints).find((savepoint) => savepoint.id === id);
    const isUnderWay = parseField<SavepointRequest>(seen.savepoint)?.id === id;
    if (taken && !isUnderWay) return taken;
    if (isUnderWay || seen.status === 'checking') continue;
    const failure = parseField<SavepointFailure>(seen.savepointFailure);
    if (failure?.id !== id) {
      const message = `Redis has lost the request for the savepoint '${name}': see whether the job '${job.name}' lists it, and ask again if not.`;
      throw new TerminalError(message, { code: 'savepoint-failed' });
    }
    if (failure.code === 'timeout') throw new TimeoutError(failure.message);
    throw new TerminalError(failure.message, { code: failure.code });
  }
}
