import { setTimeout as sleep } from 'node:timers/promises';
import { Problem } from './problem.js';

/** Shared by all workers of this thread, since the profiler samples the whole thread. */
let isRunning = false;

/** Samples this thread for a while, in the `.cpuprofile` format. It opens no debugging port and writes no file. */
export async function cpuProfile(seconds: number, signal: AbortSignal): Promise<object> {
  const { Session } = await import('node:inspector/promises');
  if (isRunning) throw new Problem('profile-running', 'This worker is already being profiled: try again later.');
  const session = new Session();
  isRunning = true;
  try {
    session.connect();
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
    await sleep(seconds * 1000, undefined, { signal }).catch(() => signal.throwIfAborted());
    return (await session.post('Profiler.stop')).profile;
  } finally {
    session.disconnect();
    isRunning = false;
  }
}
