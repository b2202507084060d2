import { actor, job, list, map, value } from 'keyloom';
import { expect, test } from 'vitest';
import { arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

test('adding to a long list or changing one entry of a big map sends Redis only the change', async () => {
  const big = actor('big', {
    state: { items: list<string>(), entries: map<number, string>() },
    handlers: {
      fill({ state }) {
        for (let at = 0; at < 20_000; at++) {
          state.items.add(`item number ${at} of a long list`);
          state.entries.set(at, `entry number ${at} of a big map`);
        }
      },
      change({ state }, at: number) {
        state.items.add('one more');
        state.entries.set(at, 'changed');
      },
    },
  });
  const s = await stage();
  const app = job('big', { actors: [big], keyGroups: 1, checkpoint: false });
  await s.start(app);
  const client = await s.connect(app);
  await client.call(big, 'k').fill();
  const redis = s.redis.client();
  const received = async () => Number(/total_net_input_bytes:(\d+)/.exec(await redis.info('stats'))![1]);
  const before = await received();
  for (let at = 0; at < 50; at++) await client.call(big, 'k').change(at * 397);
  // The collections take 1.4 MB; this allows for polls and the calls themselves.
  expect(((await received()) - before) / 50).toBeLessThan(10_000);
  const { items, entries } = await client.state(big, 'k');
  expect([items.length, entries.size, entries.get(397), entries.get(398)]).toEqual([
    20_050,
    20_000,
    'changed',
    'entry number 398 of a big map',
  ]);
});

test('a cache far smaller than the state stays within its bound and gives right answers', async () => {
  const counter = actor('counter', {
    state: { n: value(0) },
    handlers: { add: (ctx) => ctx.state.n.update((n) => n + 1) },
  });
  const app = job('evict', { actors: [counter], keyGroups: 8, checkpoint: false });
  const records = Array.from({ length: 30_000 }, (_, at) => at % 10_000);
  app
    .source('in', arraySource({ records }))
    .keyBy((key) => key)
    .sendTo(counter, 'add');
  const s = await stage();
  const worker = await s.start(app, { cacheBytes: 100_000, port: 0 });
  await worker.finished;
  const client = await s.connect(app);
  await until(async () => {
    await client.call(counter, 'other').add();
    return (await metric(worker, 'keyloom_cache_bytes')) <= 100_000;
  }, 'the cache to shrink');
  const counts = await Promise.all(records.slice(0, 10_000).map((key) => client.call(counter, key).add()));
  expect(new Set(counts)).toEqual(new Set([4]));
});

test('expired state leaves Redis without another access', async () => {
  const brief = actor('brief', {
    state: { items: list<number>({ ttl: 300 }) },
    handlers: { add: (ctx) => Array.from({ length: 100 }, (_, at) => ctx.state.items.add(at)).length },
  });
  const s = await stage();
  const app = job('ttl', { actors: [brief], keyGroups: 4 });
  await s.start(app);
  const client = await s.connect(app);
  expect(await Promise.all([1, 2, 3].map((key) => client.call(brief, key).add()))).toEqual([100, 100, 100]);
  const redis = s.redis.client();
  await until(async () => (await redis.keys('*:table:*')).length === 0, 'the tables to go');
});
