import { Client } from '../client/client.js';
import type { WorkerState } from '../http/bodies.js';
import type { ServerOptions } from '../http/options.js';
import type { Servers } from '../storage/redis/servers.js';
import type { Membership } from './membership/membership.js';
import type { WorkerScope } from './scope/scope.js';

const TICK_MS = 100;
/**
 * After this many ticks without an answered poll, the worker reports that it is recovering. Counting ticks instead of
 * time keeps a handler that blocks the thread from looking like a Redis that does not answer.
 */
const SILENT_TICKS = 20;

/**
 * A worker's HTTP server. It opens before anything else, so that health probes are answered while the worker is still
 * connecting to Redis or restoring the job.
 */
export interface Serving {
  readonly port: number;
  /** Connects the server to the job. Until then it reports that the worker is starting, and has no client. */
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
      // Imported here, so that prom-client is loaded only by the first scrape.
      scrape: async () => (await import('../observe/exposition.js')).expose(metrics),
      openClient: () => attached && new Client(plan.name, attached.servers),
    },
    options,
  );
  const ticking = setInterval(() => {
    const latest = attached?.membership.polls ?? 0;
    // Only a running session polls, so a long start or restore does not count as silence.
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
