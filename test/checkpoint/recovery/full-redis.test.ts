import { actor, job, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SplitFeed } from '../../../src/streams/split-feed.js';
import { heldScripts } from '../../support/held-scripts.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const tally = actor('tally', {
  state: { count: value(0) },
  handlers: {
    add(ctx, text: string) {
      ctx.emit(text);
      return ctx.state.count.update((count) => count + 1);
    },
  },
});

const usedMemory = async (redis: { info(section: string): Promise<string> }) =>
  Number(/used_memory:(\d+)/.exec(await redis.info('memory'))![1]);

test.each([1, 2])(
  'on %i shards, a Redis that others have filled holds input back until there is room again',
  async (shards) => {
    const [s, input, out] = [await stage(), [] as string[], arraySink<unknown>()];
    const app = job('full', { actors: [tally], keyGroups: 4, checkpoint: { every: 100 } });
    app
      .source('in', arraySource({ input }, { bounded: false }))
      .keyBy(() => 'k')
      .sendTo(tally, 'add');
    app.outputOf(tally).sink('out', out);
    await s.start(app, { shards });
    const [client, redis] = [await s.connect(app), s.redis.client()];
    await client.call(tally, 'k').add('before');
    await redis.config('SET', 'maxmemory', (await usedMemory(redis)) + 4_000_000);
    await redis.setrange('ballast', 12_000_000, 'x');
    await until(() => s.logged.some((line) => line.includes('Redis has reached its maxmemory')), 'the warning');
    await until(() => out.records.length === 1, 'a checkpoint on the full Redis');

    // A read that was under way may still bring one batch.
    input.push(...Array.from({ length: 5000 }, (_, at) => `record ${at}`));
    const waiting = client.call(tally, 'other').add('waited');
    await expect(client.send(tally, 'third', { timeout: 700 }).add('maybe')).rejects.toThrow('timed out');
    expect((await client.state(tally, 'k')).count).toBeLessThanOrEqual(1001);
    await redis.del('ballast');
    expect(await waiting).toBe(1);
    await until(() => out.records.includes('record 4999'), 'the rest');
    expect(out.records.filter((text) => String(text).startsWith('record'))).toEqual(input);
  },
);

test('input far larger than Redis goes through it, since output is checkpointed and delivered early', async () => {
  const [s, out] = [await stage(), arraySink<string>()];
  const redis = s.redis.client();
  await redis.config('SET', 'maxmemory', (await usedMemory(redis)) + 4_000_000);
  const input = Array.from({ length: 4000 }, (_, at) => String(at).padEnd(10_000));
  const app = job('narrow', { keyGroups: 4, checkpoint: { every: '1h' }, maxBacklogBytes: 2 ** 30 });
  const inner = arraySource({ input }, { batch: 50 });
  app.source('in', inner).sink('out', out);
  await (await s.start(app)).finished;
  expect(out.records.map(Number)).toEqual(input.map(Number));
  expect(Number(/used_memory_peak:(\d+)/.exec(await redis.info('memory'))![1])).toBeLessThan(16_000_000);
});

test.each([1, 2])('on %i shards, a source that fills Redis itself stops without waiting for a poll', async (shards) => {
  const [s, out, input, scripts] = [await stage(), arraySink<string>(), [] as string[], heldScripts()];
  const redis = s.redis.client();
  await redis.config('SET', 'maxmemory', (await usedMemory(redis)) + 4_000_000);
  const app = job('prompt', { keyGroups: 4, checkpoint: { every: '1h' }, maxBacklogBytes: 2 ** 30 });
  const inner = arraySource({ input }, { bounded: false, batch: 50 });
  let [opened, given] = [false, 0];
  const counted: typeof inner = {
    ...inner,
    async open(...args) {
      const reader = await inner.open(...args);
      opened = true;
      return {
        ...reader,
        async read() {
          const batch = await reader.read();
          given = batch!.position!;
          return batch;
        },
      };
    },
  };
  app.source('in', counted).sink('out', out);
  await s.start(app, { shards, lease: '2m' });
  await until(() => opened, 'the reader');
  const looks = scripts.hold(({ name }) => name === 'poll' || name === 'read-levels');
  await until(() => looks.count >= shards, 'the polls to be held');

  // A split calls this just before it waits for the next poll, which is held.
  const paused = vi.spyOn(SplitFeed.prototype, 'lookAway');
  onTestFinished(() => paused.mockRestore());
  input.push(...Array.from({ length: 1500 }, (_, at) => String(at).padEnd(10_000)));
  await until(() => paused.mock.calls.length > 0 || given > 600, 'the split to pause');
  // 400 records would fill Redis. A few batches of 50 are on their way by then.
  expect(given).toBeLessThanOrEqual(600);
  looks.release();
  await until(() => given === input.length, 'the rest');
});

test('a maxmemory of many gigabytes holds nothing back', async () => {
  const [s, out] = [await stage(), arraySink<string>()];
  await s.redis.client().config('SET', 'maxmemory', '66gb');
  const input = Array.from({ length: 200 }, (_, at) => String(at).padEnd(10_000));
  const app = job('roomy', { keyGroups: 4 });
  app.source('in', arraySource({ input }, { batch: 50 })).sink('out', out);
  await (await s.start(app)).finished;
  expect(out.records).toEqual(input);
  expect(s.logged.filter((line) => line.includes('maxmemory'))).toEqual([]);
});
