import type { Remote } from './remote.js';
import type { Servers } from './servers.js';
import type { Figures } from './trial.js';

/** The time that some work took, and the CPU time that Node processes and Redis used meanwhile. */
export interface Spent {
  seconds: number;
  process: number;
  redis?: number;
}

export async function timed(
  processes: Remote<object>[],
  servers: Servers,
  work: () => Promise<unknown>,
): Promise<Spent> {
  const cpu = async (): Promise<[number, number]> => {
    const [redis, ...usages] = await Promise.all([servers.cpuSeconds(), ...processes.map(({ call }) => call.usage())]);
    return [usages.reduce((sum, { cpuSeconds }) => sum + cpuSeconds, 0), redis];
  };
  const before = await cpu();
  const startedAt = performance.now();
  await work();
  const seconds = (performance.now() - startedAt) / 1000;
  const after = await cpu();
  return { seconds, process: after[0] - before[0], redis: after[1] - before[1] };
}

export function throughput(events: number, { seconds, process, redis }: Spent): Figures {
  const millions = events / 1e6;
  return {
    events,
    seconds,
    rate: events / seconds,
    cpu: (process + (redis ?? 0)) / millions,
    ...(redis !== undefined && { processCpu: process / millions, redisCpu: redis / millions }),
  };
}

/** The value below which this share of the values lies. */
export function quantile(values: readonly number[], share: number): number {
  const sorted = Float64Array.from(values).sort();
  const at = share * (sorted.length - 1);
  return sorted[Math.floor(at)]! + (at % 1) * (sorted[Math.ceil(at)]! - sorted[Math.floor(at)]!);
}
