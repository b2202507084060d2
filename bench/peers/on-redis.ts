import { launch } from '../harness/remote.js';
import { startServers } from '../harness/servers.js';
import { throughput, timed } from '../harness/stopwatch.js';
import type { Contender, Figures } from '../harness/trial.js';
import { passesOf } from '../workloads/inputs.js';
import type { Workload } from '../workloads/workload.js';
import type * as Peer from './consumer-group.js';
import { storedTotals } from './totals-in-redis.js';

/** One of the two ways to count and sum on Redis without Keyloom. Both modules have the same functions. */
export function onRedis(module: 'consumer-group' | 'bullmq', workload: Workload, total: number): Contender {
  return async ({ suite, cleanup }) => {
    const servers = await startServers(cleanup);
    const peer = await launch<typeof Peer>(`peers/${module}.ts`, cleanup);
    let figures: Figures = {};
    for (const { events } of passesOf(suite.scaled(total), suite.quick)) {
      const [input] = await suite.inputs.files(workload, events);
      await servers.empty();
      await peer.call.open(servers.url);
      figures = throughput(events, await timed([peer], servers, () => peer.call.run(input!, events)));
      await peer.call.close();
      suite.inputs.check(workload, events, await storedTotals(servers.url, workload.checkedKeys!(events)));
    }
    return figures;
  };
}
