import { actor, type JobOptions, job, list } from 'keyloom';
import { expect, test } from 'vitest';
import { STATE_TABLE } from '../../src/state/tables.js';
import { Keys } from '../../src/storage/redis/keys.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { callerOf, verdict } from './caller.js';

const [TOKEN, READ_TOKEN] = ['the-full-token-0123456789', 'the-read-token-0123456789'];
const ODD_KEY = '../a b/*?#%00<b>\n';

async function served(options?: JobOptions) {
  const hook = actor('hook', {
    state: { got: list<string>() },
    retry: { attempts: Infinity, delay: '1h', maxDelay: '1h' },
    maxWaitingBytes: 64 * 1024,
    handlers: {
      deliver(ctx, text: string) {
        if (text === 'poison') throw new Error('Down.');
        ctx.state.got.add(text.slice(0, 10));
      },
    },
  });
  const app = job('hooks', { keyGroups: 4, ...options, actors: [hook] });
  const running = await stage();
  const { port } = await running.start(app, { port: 0, token: TOKEN, readToken: READ_TOKEN });
  const api = callerOf(port, { headers: { authorization: `Bearer ${TOKEN}` } });
  return {
    api,
    port,
    hook,
    client: await running.connect(app),
    reader: callerOf(port, { headers: { authorization: `Bearer ${READ_TOKEN}` } }),
    send: (key: string, input: string) => api.post('/v1/send/hook/deliver', { key, input }),
    order: async (verb: string, key: string | number, more?: object) =>
      (await api.post(`/v1/${verb}`, { operator: 'hook', key, ...more })).body.changed,
    stateOf: async (key: string) => (await api.get(`/v1/state?${new URLSearchParams({ operator: 'hook', key })}`)).body,
  };
}

test('each order takes effect on exactly its key, and needs the full token', async () => {
  const { api, reader, client, hook, send, order, stateOf } = await served();
  expect([await order('pause', ODD_KEY, { durable: true }), await order('pause', ODD_KEY)]).toEqual([true, false]);
  for (const input of ['poison', 'after']) await send(ODD_KEY, input);
  await client.send(hook, ODD_KEY, { delay: '1h', name: 'later' }).deliver('never');
  await until(async () => (await stateOf(ODD_KEY)).waiting.length === 3, 'the messages to wait');

  for (const verb of ['pause', 'resume', 'skip', 'retry-now', 'cancel-delayed']) {
    const body = { operator: 'hook', key: ODD_KEY, ...(verb === 'cancel-delayed' && { name: 'later' }) };
    expect(verdict(await reader.post(`/v1/${verb}`, body)), verb).toBe('403 read-only');
    expect(verdict(await api.post(`/v1/${verb}`, { ...body, operator: 'nobody' })), verb).toBe('404 unknown-operator');
  }
  expect(await order('resume', '*')).toBe(false);
  expect(await stateOf(ODD_KEY)).toMatchObject({ pausedAt: expect.any(Number), waiting: [{}, {}, { name: 'later' }] });

  const failures = async (): Promise<number> => (await stateOf(ODD_KEY)).retry?.failures;
  expect(await order('resume', ODD_KEY)).toBe(true);
  await until(async () => (await failures()) === 1, 'the first failure');
  expect(await order('retry-now', ODD_KEY)).toBe(true);
  await until(async () => (await failures()) === 2, 'the second failure');
  expect(await order('skip', ODD_KEY)).toBe(true);
  expect(await order('cancel-delayed', ODD_KEY, { name: 'later' })).toBe(true);
  expect(await order('cancel-delayed', ODD_KEY, { name: 'later' })).toBe(false);
  await until(async () => (await stateOf(ODD_KEY)).waiting.length === 0, 'the key to go on');
  expect((await stateOf(ODD_KEY)).state).toEqual({ got: ['after'] });
  expect((await api.get('/v1/dead-letters')).body.letters).toMatchObject([{ key: ODD_KEY, value: 'poison' }]);
  expect([await order('skip', ODD_KEY), await order('retry-now', ODD_KEY)]).toEqual([false, false]);

  expect([await order('pause', 7), await order('resume', '7')]).toEqual([true, true]);
  for (const [verb, body] of [
    ['pause', { key: null }],
    ['pause', { key: 'k'.repeat(100_000) }],
    ['pause', { key: 'a', name: 'later' }],
    ['cancel-delayed', { key: 'a' }],
    ['cancel-delayed', { key: 'a', name: '' }],
  ] as const) {
    expect(verdict(await api.post(`/v1/${verb}`, { operator: 'hook', ...body }))).toBe('400 invalid-request');
  }
});

test('orders get through to a full job', async () => {
  const { api, send, order } = await served({ maxBacklogBytes: 16 * 1024, maxHeldBytes: 0 });
  await order('pause', 'a');
  await send('a', 'x'.repeat(20_000));
  await until(async () => verdict(await send('b', 'hello')) === '429 job-full', 'a full job');
  for (const verb of ['skip', 'retry-now']) expect(await order(verb, 'a')).toBe(false);
  expect(await order('cancel-delayed', 'a', { name: 'none' })).toBe(false);
  expect([await order('pause', 'c'), await order('resume', 'a')]).toEqual([true, true]);
  await until(async () => verdict(await send('b', 'hello')) === '202', 'room');
  expect(verdict(await api.get('/readyz'))).toBe('200');
});

test('a send to a full key gets 429, while other keys and the probes are fine', async () => {
  const { api, port, send, order, stateOf } = await served();
  await order('pause', 'a');
  await send('a', 'x'.repeat(70_000));
  await until(async () => (await stateOf('a')).waiting.length === 1, 'the message to wait');
  const refused = await fetch(`http://127.0.0.1:${port}/v1/send/hook/deliver`, {
    method: 'POST',
    headers: { authorization: `Bearer ${TOKEN}`, 'content-type': 'application/json' },
    body: JSON.stringify({ key: 'a', input: 'more' }),
  });
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([429, '1']);
  expect(await refused.json()).toMatchObject({ error: { code: 'key-full' } });
  expect(verdict(await api.post('/v1/call/hook/deliver', { key: 'b', input: 'hello' }))).toBe('200');
  expect(verdict(await api.get('/readyz'))).toBe('200');
  await until(async () => (await api.get('/v1/status')).body.nodes[0].heldKeys?.full, 'the status to show it');
});

test('an order for a damaged key is refused with the reason', async () => {
  const { start, connect, redis } = await stage();
  const tally = actor('tally', { state: { got: list<number>() }, handlers: { add: (ctx) => ctx.state.got.add(1) } });
  const app = job('tallies', { actors: [tally], keyGroups: 1, checkpoint: false });
  const first = await start(app);
  await (await connect(app)).call(tally, 'ann').add();
  await first.stop();
  await redis.client().hset(new Keys('tallies').table(0, STATE_TABLE), 'tally:ann', 'garbage');
  const { port } = await start(app, { port: 0 });
  const answer = await callerOf(port).post('/v1/pause', { operator: 'tally', key: 'ann' });
  expect(verdict(answer)).toBe('422 refused');
  expect(answer.body.error.message).toContain("the key 'ann' is damaged");
});
