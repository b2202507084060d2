import {
  actor,
  average,
  calendarDays,
  combine,
  count,
  countWindow,
  distinctCount,
  job,
  list,
  map,
  session,
  sliding,
  sum,
  topN,
  tumbling,
  value,
} from 'keyloom';
import { expect, test } from 'vitest';
import { arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

test('shows state of every kind, what waits and what is retried, without what has expired', async () => {
  const running = await stage();
  const cart = actor('cart', {
    state: {
      owner: value<string>(undefined, { version: 2 }),
      unset: value(0),
      brief: value(0, { ttl: 200 }),
      items: list<number>(),
      prices: map<number, bigint>(),
    },
    retry: { attempts: 5, delay: '1h', maxDelay: '1h' },
    handlers: {
      fill({ state }) {
        state.owner.set('ann');
        state.brief.set(1);
        for (let n = 0; n < 500; n++) state.items.add(n);
        state.prices.set(7, 5n);
      },
      fail(_, _reason: string) {
        throw new Error('Down.');
      },
    },
  });
  const app = job('shop', { actors: [cart] });
  const worker = await running.start(app);
  const client = await running.connect(app);
  await client.call(cart, 7).fill();
  for (const reason of ['first', 'second']) await client.send(cart, 7).fail(reason);
  await until(async () => (await client.inspect('cart', 7)).waiting.length === 2, 'both to wait');
  await worker.stop();

  await until(async () => !('brief' in (await client.inspect('cart', 7)).state), 'the value to expire');
  expect(await client.inspect('cart', 7, { limit: 3 })).toEqual({
    operator: 'cart',
    key: '7',
    keyGroup: expect.any(Number),
    found: true,
    state: { owner: 'ann', items: [0, 1, 2], prices: new Map([[7, 5n]]) },
    timers: [],
    windows: [],
    waiting: ['first', 'second'].map((reason) => ({ handler: 'fail', value: reason })),
    retry: { failures: 1, at: expect.any(Number), error: { name: 'Error', message: 'Down.' } },
    truncated: { 'state.items': 500 },
  });
  await expect(client.inspect('card', 7)).rejects.toMatchObject({ code: 'unknown-operator' });
});

test('shows open windows of every kind with their results so far', async () => {
  const running = await stage();
  const app = job('windows', { keyGroups: 4 });
  const records = app.source('in', arraySource({ all: [1, 3, 3, 12] }, { bounded: false }), {
    eventTime: { of: (n) => n, outOfOrder: '1d' },
  });
  const times = records.keyBy(() => 'k');
  const all = combine({ n: count(), mean: average(), kinds: distinctCount<number>((n) => n), best: topN(2) });
  const own = {
    create: () => ({ total: 0 }),
    add: ({ total }: { total: number }, n: number) => ({ total: total + n }),
    result: () => 0,
  };
  times.window(tumbling(10)).aggregate('tumbling', all);
  times.window(sliding(10, 4)).aggregate('sliding', sum());
  times.window(session(5)).process('session', () => []);
  times.window(calendarDays('Asia/Tokyo')).aggregate('days', own);
  times.window(countWindow(9)).aggregate('counting', count());
  times.windowJoin(
    'join',
    records.filter((n) => n > 1).keyBy(() => 'k'),
    tumbling(20),
    () => 0,
  );
  await running.start(app);
  const client = await running.connect(app);
  const windowsOf = async (step: string) =>
    (await client.inspect(step, 'k')).windows.map(({ start, end, isSlice, value }) => [start, end, isSlice, value]);

  await until(
    async () => JSON.stringify(await windowsOf('join')).includes('[3,3,12]}'),
    'the last step to have the last record',
  );
  expect(await windowsOf('counting')).toEqual([[-Infinity, Infinity, false, 4]]);
  expect(await windowsOf('tumbling')).toEqual([
    [0, 10, false, { n: 3, mean: 7 / 3, kinds: 2, best: [3, 3] }],
    [10, 20, false, { n: 1, mean: 12, kinds: 1, best: [12] }],
  ]);
  expect(await windowsOf('sliding')).toEqual([
    [0, 2, true, 1],
    [2, 4, true, 6],
    [12, 14, true, 12],
  ]);
  expect(await windowsOf('session')).toEqual([
    [1, 8, false, [1, 3, 3]],
    [12, 17, false, [12]],
  ]);
  expect(await windowsOf('join')).toEqual([[0, 20, false, { left: [1, 3, 3, 12], right: [3, 3, 12] }]]);
  expect(await windowsOf('days')).toEqual([[-9 * 3_600_000, 15 * 3_600_000, false, { total: 19 }]]);
  expect(await client.inspect('tumbling', 'k')).toMatchObject({ state: {}, timers: [{ kind: 'event-time', at: 9 }] });
});
