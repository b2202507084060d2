import { actor, type Job, job, type Sink, value } from 'keyloom';
import { expect, test } from 'vitest';
import { deferred } from '../../src/base/async/deferred.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const KB = 'x'.repeat(1000);
const LIMITS = { keyGroups: 2, maxBacklogBytes: 100_000, stopAtBacklogBytes: 400_000 };

test('a cycle that multiplies its messages stops the worker, and mended code finds every one', async () => {
  const release = (multiplies: boolean) => {
    const cell = actor('cell', {
      state: { sent: value(1), received: value(0) },
      handlers: {
        divide(ctx, load: string): void {
          ctx.state.received.update((n) => n + 1);
          if (!multiplies) return;
          ctx.send(cell, 'k').divide(load);
          ctx.send(cell, 'k').divide(load);
          ctx.state.sent.update((n) => n + 2);
        },
      },
    });
    return { cell, app: job('cycle', { actors: [cell], ...LIMITS }) };
  };
  const s = await stage();
  const { cell, app } = release(true);
  const worker = await s.start(app);
  const client = await s.connect(app);
  await client.send(cell, 'k').divide(KB);
  await expect(worker.stopped).rejects.toThrow(
    'past its stopAtBacklogBytes of 400000: do messages multiply in a cycle?',
  );
  const { sent, received } = await client.state(cell, 'k');
  expect(sent - received).toBeGreaterThan(350);

  await s.start(release(false).app);
  await until(async () => (await client.state(cell, 'k')).received === sent, 'every message to be received');
  expect(await client.deadLetters()).toEqual([]);
});

test('a fan-out that stays below that limit runs, though it passes maxBacklogBytes', async () => {
  const tree = actor('tree', {
    state: { leaves: value(0) },
    handlers: {
      spread(ctx, count: number): void {
        for (let at = 0; at < count; at++) ctx.send(tree, 'k').leaf(KB);
      },
      leaf: (ctx, _: string) => ctx.state.leaves.update((n) => n + 1),
    },
  });
  const s = await stage();
  await s.start(job('tree', { actors: [tree], ...LIMITS }));
  const client = await s.connect('tree');
  await client.call(tree, 'k').spread(380);
  await until(async () => (await client.state(tree, 'k')).leaves === 380, 'all leaves');
  expect(await client.call(tree, 'k').leaf('')).toBe(381);
});

test('handlers that make output of their own pause while their sink is down, and go on after it', async () => {
  const pump = actor('pump', {
    state: { made: value(0) },
    handlers: {
      run(ctx): void {
        ctx.emit(KB.repeat(50));
        if (ctx.state.made.update((n) => n + 1) < 100) ctx.send(pump, 'k').run();
      },
    },
  });
  const out = arraySink();
  let tries = 0;
  let isUp = false;
  const sink: Sink<unknown> = {
    open: (context) => (isUp ? out.open(context) : Promise.reject(new Error(`down ${++tries}`))),
  };
  const app = job('pump', {
    actors: [pump],
    ...LIMITS,
    checkpoint: { every: 100 },
    restart: { delay: 20, backoff: 'fixed' },
  });
  app.outputOf(pump).sink('out', sink);
  const s = await stage();
  await s.start(app, { shards: 1 });
  const client = await s.connect(app);
  await client.send(pump, 'k').run();
  await until(async () => (await client.state(pump, 'k')).made >= 8, 'the limit');
  const enough = tries + 20;
  await until(() => tries > enough, 'time to run on, were it to');
  expect((await client.state(pump, 'k')).made).toBeLessThanOrEqual(10);
  isUp = true;
  await until(() => out.records.length === 100, 'all output');
});

test('results of an ordered mapAsync that wait for a slow call hold the source back', async () => {
  const records = Array.from({ length: 500 }, (_, at) => at);
  const slow = deferred<void>();
  const out = arraySink<{ n: number }>();
  let calls = 0;
  const app: Job = job('ordered', { ...LIMITS, stopAtBacklogBytes: 10_000_000, checkpoint: { every: 50 } });
  const paced = arraySource({ records }, { batch: 20 });
  app
    .source('in', {
      ...paced,
      async open(...args: Parameters<typeof paced.open>) {
        const reader = await paced.open(...args);
        let given = 0;
        // It keeps pace with the calls, so that nothing but the waiting results can fill the backlog.
        const read = () =>
          until(() => calls >= given, 'the calls')
            .then(() => (given += 20))
            .then(() => reader.read());
        return { ...reader, read };
      },
    })
    .mapAsync('call', async (n) => {
      calls++;
      if (n === 0) await slow.promise;
      return { n, KB };
    })
    .sink('out', out);
  const s = await stage();
  const worker = await s.start(app, { port: 0 });
  await until(async () => (await metric(worker, 'keyloom_backlog_bytes')) > 100_000, 'a full backlog');
  const client = s.redis.client();
  const commands = async () => Number(/total_commands_processed:(\d+)/.exec(await client.info('stats'))![1]);
  const enough = (await commands()) + 500;
  await until(async () => (await commands()) > enough, 'time to read on, were it to');
  expect(calls).toBeLessThan(350);
  slow.resolve();
  await worker.finished;
  expect(out.records.map(({ n }) => n)).toEqual(records);
});
