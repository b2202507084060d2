import { join } from 'node:path';
import type * as Counter from '../keyloom/counter.js';
import { callingOf } from '../workloads/calls.js';
import { launch, profiled } from './remote.js';
import { startServers } from './servers.js';
import type { Contender } from './trial.js';

/** Calls through Redis from one process to another. Both modules have the same functions. */
export function callsThroughRedis(
  module: 'keyloom/counter.ts' | 'peers/round-trip.ts',
  { callers, synced }: { callers: number; synced: boolean },
): Contender {
  return async ({ suite, folder, cleanup, profile }) => {
    const { url } = await startServers(cleanup, { synced });
    const [server, client] = await Promise.all([0, 1].map(() => launch<typeof Counter>(module, cleanup)));
    await server!.call.serve(url, join(folder, 'checkpoints'));
    const path = module === 'keyloom/counter.ts' ? profile : undefined;
    return profiled(server!, path, () => client!.call.callAll(url, callingOf(suite, callers)));
  };
}
