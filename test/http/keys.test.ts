import { count, job, tumbling } from 'keyloom';
import { expect, test } from 'vitest';
import { keysUpTo, order, place, shop, sortedKeys } from '../client/scan/orders.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { callerOf, verdict } from './caller.js';

const [token, readToken] = ['the-full-token-of-the-test', 'the-read-token-of-the-test'];

test('keys come in pages, by prefix and filter, for the read-only token', async () => {
  const running = await stage();
  const { port } = await running.start(shop(), { port: 0, token, readToken });
  const client = await running.connect('shop');
  const keys = keysUpTo(60);
  await place(client, [...keys, 'other']);
  await client.call(order, 'k7').pay();
  const { get } = callerOf(port, { headers: { authorization: `Bearer ${readToken}` } });
  const page = (query: Record<string, string>) =>
    get(`/v1/keys?${new URLSearchParams({ operator: 'order', ...query })}`);

  const pages: { key: string }[][] = [];
  for (let cursor: string | undefined = ''; cursor !== undefined; ) {
    const { body } = await page({ prefix: 'k', limit: '20', ...(cursor && { cursor }) });
    pages.push(body.keys);
    // A cursor does not depend on the keys before it.
    await Promise.all(
      pages
        .at(-1)!
        .slice(10)
        .map(({ key }) => key === 'k7' || client.call(order, key).close()),
    );
    cursor = body.next;
  }
  expect(pages.map(({ length }) => length)).toEqual([20, 20, 20]);
  expect(sortedKeys(pages.flat())).toEqual(keys.sort());
  expect((await page({ where: 'status=paid' })).body).toEqual({
    keys: [{ key: 'k7', state: { status: 'paid', total: { cents: 7 }, brief: 0, lines: [], seats: {} } }],
  });
  expect(sortedKeys((await page({ where: 'total.cents>=60' })).body.keys)).toEqual(['other']);

  const bad = [
    { where: 'status' },
    { where: 'nope=1' },
    { where: 'changes=1' },
    { cursor: 'x' },
    { cursor: '8.0.0' },
    { limit: '0' },
  ];
  for (const query of bad)
    expect(verdict(await page(query as never)), JSON.stringify(query)).toBe('400 invalid-request');
  expect(verdict(await page({ operator: 'constructor' }))).toBe('404 unknown-operator');
  expect(verdict(await callerOf(port).get('/v1/keys?operator=order'))).toBe('401 unauthorized');
});

test('a page ends early at its size', async () => {
  const running = await stage();
  const { port } = await running.start(shop(), { port: 0 });
  const client = await running.connect('shop');
  for (const key of keysUpTo(3)) await client.call(order, key).addLines({ lines: 1, chars: 2_200_000 });
  const { get } = callerOf(port);
  const first = (await get('/v1/keys?operator=order')).body;
  const second = (await get(`/v1/keys?operator=order&cursor=${first.next}`)).body;
  expect([first.keys.length, second.keys.length, second.next]).toEqual([2, 1, undefined]);
});

test('the keys of a window step show their open windows', async () => {
  const running = await stage();
  const app = job('clicks', { keyGroups: 2 });
  const source = arraySource({ only: [1, 2] }, { bounded: false });
  app
    .source('in', source, { eventTime: { of: () => 1.7e12 } })
    .keyBy(() => 'ann')
    .window(tumbling('1s'))
    .aggregate('second', count())
    .sink('out', arraySink());
  const { get } = callerOf((await running.start(app, { port: 0 })).port);
  await until(async () => (await get('/v1/keys?operator=second&where=windows.0.value=2')).body.keys.length > 0);
  expect((await get('/v1/keys?operator=second')).body.keys).toEqual([
    { key: 'ann', state: { windows: [{ start: 1.7e12, end: 1.7e12 + 1000, isSlice: false, value: 2 }] } },
  ]);
});
