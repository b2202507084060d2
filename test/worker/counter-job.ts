import { appendFileSync, existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, job, value } from 'keyloom';

/** Says that a handler has begun, and holds it until the file `<trace>.go` exists. */
async function hold(trace: string): Promise<void> {
  appendFileSync(trace, `${process.pid}\n`);
  while (!existsSync(`${trace}.go`)) await sleep(10, undefined, { ref: false });
}

export const counter = actor('counter', {
  state: { n: value(0) },
  timeout: '5m',
  handlers: {
    add: (ctx) => ctx.state.n.update((n) => n + 1),
    owner: () => process.pid,
    async addHeld(ctx, trace: string) {
      ctx.state.n.update((n) => n + 1);
      await hold(trace);
    },
    compute(ctx, { ms, trace }: { ms: number; trace: string }) {
      appendFileSync(trace, `${process.pid}\n`);
      for (const end = Date.now() + ms; Date.now() < end; );
      return ctx.state.n.update((n) => n + 1);
    },
    addLater: (ctx, { trace, after }: { trace: string; after: number }) => ctx.timers.set(trace, { after }),
  },
  async onTimer(ctx, timer) {
    ctx.state.n.update((n) => n + 1);
    await hold(timer.name);
  },
});

export default job('counters', { actors: [counter], keyGroups: 12, checkpoint: { every: 500 } });
