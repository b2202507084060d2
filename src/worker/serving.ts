import { Client } from '../client/client.js';
import type { WorkerState } from '../http/bodies.js';
import type { ServerOptions } from '../http/options.js';
import type { Servers } from '../storage/redis/servers.js';
import type { Membership } from './membership/membership.js';
import type { WorkerScope } from './scope/scope.js';

const TICK_MS = 100;
/** Ticks and not time, so that a handler that keeps the thread busy does not pass for a Redis that is silent. */
const SILENT_TICKS = 20;

/** A worker's HTTP server. It opens first, so that probes are answered while Redis is sought or the job restored. */
export interface Serving {
  readonly port: number;
  attach(membership: Membership, servers: Servers): void;
  close(): Promise<void>;
}

export async function startServing(
  { plan, log, metrics }: Pick<WorkerScope, 'plan' | 'log' | 'metrics'>,
  options: ServerOptions,
): Promise<Serving> {
  let attached: { membership: Membership; servers: Servers } | undefined;
  let [polls, silentTicks] = [0, 0];
  const state = (): WorkerState => {
    const { state = 'starting', polls: latest } = attached?.membership ?? {};
    return state === 'running' && latest === polls && silentTicks >= SILENT_TICKS ? 'recovering' : state;
  };
  const { serve } = await import('../http/server.js');
  const server = await serve(
    {
      job: plan.name,
      log,
      isBounded: plan.bounded,
      state,
      isFull: () => attached?.membership.isFull ?? false,
      // prom-client is loaded with the first.
      scrape: async () => (await import('../observe/exposition.js')).expose(metrics),
      openClient: () => attached && new Client(plan.name, attached.servers),
    },
    options,
  );
  const ticking = setInterval(() => {
    const latest = attached?.membership.polls ?? 0;
    // No poll is due before a session has begun, so a long start or restore is no silence.
    silentTicks = attached?.membership.state === 'running' && latest === polls ? silentTicks + 1 : 0;
    polls = latest;
  }, TICK_MS).unref();
  return {
    port: server.port,
    attach(membership, servers) {
      attached = { membership, servers };
    },
    close() {
      clearInterval(ticking);
      return server.close();
    },
  };
}
