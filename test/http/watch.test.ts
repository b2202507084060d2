import { once } from 'node:events';
import { get, type IncomingMessage, type ServerResponse } from 'node:http';
import { PassThrough } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { Gateway } from '../../src/http/gateway.js';
import { order, shop } from '../client/watch/order.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { callerOf, verdict } from './caller.js';

const [token, readToken] = ['f'.repeat(32), 'r'.repeat(32)];
const headers = { authorization: `Bearer ${readToken}` };
const pathOf = (query: Record<string, string>): string =>
  `/v1/watch?${new URLSearchParams({ operator: 'order', key: 'a', ...query })}`;

async function served() {
  const s = await stage();
  const worker = await s.start(shop(), { port: 0, token, readToken });
  const redis = s.redis.client();
  async function open(query: Record<string, string> = {}) {
    const request = get({ host: '127.0.0.1', port: worker.port, path: pathOf(query), headers, agent: false });
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    onTestFinished(() => void request.destroy());
    let text = '';
    response.setEncoding('utf8').on('data', (chunk) => {
      text += chunk;
    });
    const events = (): string[] => text.split('\n\n').slice(1, -1);
    const statuses = (): string[] => events().map((event) => JSON.parse(event.slice('data: '.length)).status);
    const reaches = (status: string) => until(() => statuses().at(-1) === status, 'the event');
    return { response, events, statuses, reaches };
  }
  const isWatched = async () => (await redis.keys('*:watches')).length > 0;
  const client = await s.connect('shop');
  return { worker, redis, open, isWatched, client, call: client.call(order, 'a') };
}

test("a stream has each state as one event, goes on through a restore, and ends with the worker's stop", async () => {
  const { worker, redis, open, call } = await served();
  const stream = await open();
  expect(stream.response.headers).toMatchObject({
    'content-type': 'text/event-stream; charset=utf-8',
    'cache-control': 'no-store',
  });
  const forged = 'x\r\n\r\nevent: failure\ndata: {}\n\n';
  await call.set(forged);
  await stream.reaches(forged);
  await redis.flushall();
  await stream.reaches('new');
  expect(stream.statuses()).toEqual(['new', forged, 'new']);
  await Promise.all([once(stream.response, 'end'), worker.stop()]);
  expect(stream.response.complete).toBe(true);
  expect(stream.events()).toHaveLength(3);
});

test('with until, only the outcome is sent, and the stream ends', async () => {
  const { open, call, isWatched } = await served();
  const streams = [await open({ until: 'status=paid|failed' }), await open({ until: 'items.pen>1' })];
  const ended = Promise.all(streams.map(({ response }) => once(response, 'end')));
  for (const status of ['held', 'failed', 'closed']) await call.set(status);
  await call.put(['pen', 2]);
  await ended;
  expect(streams.map(({ statuses }) => statuses())).toEqual([['failed'], ['closed']]);
  await until(async () => !(await isWatched()), 'the watches to end');
});

test('a caller that does not read skips states, and one that leaves is no longer watched for', async () => {
  const { open, call, isWatched } = await served();
  const stream = await open();
  await stream.reaches('new');
  stream.response.pause();
  for (let step = 0; step < 30; step++) await call.set(String(step).padEnd(1_000_000));
  await call.set('last');
  stream.response.resume();
  await stream.reaches('last');
  expect(stream.events().length).toBeLessThan(25);
  stream.response.destroy();
  await until(async () => !(await isWatched()), 'the watch to end');
});

test('a bad request has a status, and state that cannot be read ends the stream with a failure', async () => {
  const { worker, redis, open, client, isWatched } = await served();
  const api = callerOf(worker.port, { headers });
  expect(verdict(await callerOf(worker.port).get(pathOf({})))).toBe('401 unauthorized');
  expect(verdict(await api.get(pathOf({ operator: 'cart' })))).toBe('404 unknown-operator');
  for (const query of [{ key: 'k'.repeat(5000) }, { until: 'status' }, { until: 'colour=red' }, { limit: '1' }])
    expect(verdict(await api.get(pathOf(query as never)))).toBe('400 invalid-request');
  expect((await api.send('HEAD', pathOf({}))).status).toBe(200);
  expect((await api.get(pathOf({ until: 'status=new' }))).body).toContain('data: {"status":"new"');
  await until(async () => !(await isWatched()), 'the watches to end');

  await client.call(order, 'a').set('paid');
  const stream = await open();
  const ended = once(stream.response, 'end');
  await redis.hset((await redis.keys('*:table:*:state'))[0]!, 'order:a', 'junk');
  await redis.del(await redis.keys('*:watched'));
  await ended;
  expect(stream.events().at(-1)).toMatch(/^event: failure\ndata: {"error":{"code":"state-damaged"/);
});

test('a server admits a limited number of streams', async () => {
  const gateway = new Gateway({ state: () => 'running' } as never, 2);
  onTestFinished(() => gateway.close());
  const responses = [1, 2, 3].map(() => new PassThrough() as unknown as ServerResponse);
  for (const response of responses.slice(1)) gateway.openStream(response);
  expect(() => gateway.openStream(responses[0]!)).toThrow('serves 2 watchers');
  responses[1]!.emit('close');
  expect(gateway.openStream(responses[0]!).signal.aborted).toBe(false);
});
