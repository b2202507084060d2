// A counter actor's worker, and its callers. Each is given a process of its own.
import { actor, connect, job, start, value } from 'keyloom';
import { CHECKPOINT_MS, type Figures } from '../harness/trial.js';
import { type Calling, makeCalls } from '../workloads/calls.js';
import { log } from './worker.js';

const counter = actor('counter', {
  state: { total: value(0) },
  handlers: { add: (ctx, amount: number) => ctx.state.total.update((total) => total + amount) },
});

export async function serve(redis: string, checkpoints: string): Promise<void> {
  await start(job('calls', { actors: [counter], checkpoint: { every: CHECKPOINT_MS } }), { redis, checkpoints, log });
}

export async function callAll(redis: string, calling: Calling): Promise<Figures> {
  const client = await connect('calls', { redis });
  return makeCalls(calling, (key, amount) => client.call(counter, key).add(amount));
}
