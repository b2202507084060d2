// The contenders for delays, memory, restores and idling.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { launch, profiled } from '../harness/remote.js';
import { startServers } from '../harness/servers.js';
import { timed } from '../harness/stopwatch.js';
import type { Contender, Figures, Suite } from '../harness/trial.js';
import { totals } from '../workloads/totals.js';
import type * as Delays from './delays.js';
import { launchWorker, runJob, stateOf } from './throughput.js';

type Measure = (delays: typeof Delays, place: { redis: string; checkpoints: string }, suite: Suite) => Promise<Figures>;

function delays(measure: Measure): Contender {
  return async ({ suite, folder, cleanup, profile }) => {
    const [{ url }, remote] = await Promise.all([
      startServers(cleanup),
      launch<typeof Delays>('keyloom/delays.ts', cleanup),
    ]);
    return profiled(remote, profile, () =>
      measure(remote.call, { redis: url, checkpoints: join(folder, 'checkpoints') }, suite),
    );
  };
}

export const latency = delays(({ latency }, place, { scaled }) => latency(place, scaled(3_000_000), scaled(9000)));

export const lateness = (keys: number): Contender =>
  delays(({ lateness }, place, { scaled }) => lateness(place, scaled(keys), scaled(4000)));

/** Runs the keyed handler, lets it idle, and then has a new process restore it into an empty Redis. */
export function costs(size: { keys: number; events: number; keyGroups: number }): Contender {
  return async (trial) => {
    const { scaled, inputs } = trial.suite;
    const [keys, events] = [scaled(size.keys), scaled(size.events)];
    const workload = totals(keys);
    const finished = await runJob(trial, workload, events, { keyGroups: size.keyGroups });
    const { figures, orders, workers, servers, emptyBytes } = finished;

    // The worker measures its state's size once more after the last change.
    await sleep(scaled(3500));
    const idle = await timed(workers, servers, () => sleep(scaled(3000)));
    const bytesPerKey = ((await servers.usedBytes()) - emptyBytes) / keys;

    await workers[0]!.kill();
    await servers.empty();
    const { seconds } = await (await launchWorker(trial)).call.join(orders);
    inputs.check(workload, events, await stateOf(orders, workload.checkedKeys!(events)));
    return {
      ...figures,
      bytesPerKey,
      restoreSeconds: seconds,
      restoreRate: keys / seconds,
      idleWorker: (100 * idle.process) / idle.seconds,
      idleRedis: (100 * idle.redis!) / idle.seconds,
    };
  };
}
