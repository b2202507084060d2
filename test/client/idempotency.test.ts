import { actor, job, list } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const ledger = actor('ledger', {
  state: { ids: list<string>() },
  handlers: { note: (ctx) => ctx.state.ids.add(ctx.messageId), read: (ctx) => ctx.state.ids.values() },
});

const stock = actor('stock', {
  state: { ran: list<string>() },
  handlers: {
    reserve(ctx) {
      ctx.state.ran.add('reserve');
      ctx.send(ledger, ctx.key).note();
      return ctx.messageId;
    },
    release: (ctx) => ctx.state.ran.add('release'),
    fail(ctx): void {
      throw new Error(ctx.messageId);
    },
  },
  retry: { attempts: 1 },
});

const shop = () => job('shop', { actors: [stock, ledger], keyGroups: 4, checkpoint: { every: '1h' } });

test('a repeat after a loss of Redis has the same message id, as has what it sends', async () => {
  const s = await stage();
  await s.start(shop());
  const run = async (idempotencyKey: string, key = 'a') => {
    const client = await s.connect('shop');
    const id = await client.call(stock, key, { idempotencyKey }).reserve();
    return [id, (await client.call(ledger, key).read()).at(-1)];
  };
  const first = await run('order-1');
  await s.redis.client().flushall();
  await until(() => s.logged.some((line) => line.includes('Redis lacks data')), 'the recovery');
  expect(await run('order-1')).toEqual(first);
  expect(new Set([...first, ...(await run('order-2')), ...(await run('order-1', 'b'))]).size).toBe(6);
});

test('a dead letter that is retried keeps the id that its idempotency key gave it', async () => {
  const s = await stage();
  await s.start(shop());
  const client = await s.connect('shop');
  await client.send(stock, 'a', { idempotencyKey: 'k' }).fail();
  const first = await until(async () => (await client.deadLetters())[0], 'the dead letter');
  await client.retryDeadLetters([first.id]);
  const second = await until(async () => (await client.deadLetters())[0], 'the second dead letter');
  expect(second.id).not.toBe(first.id);
  expect(second.error.message).toBe(first.error.message);
});

test('an idempotency key that is reused for another handler is refused, and the first reply is kept', async () => {
  const run = await testJob(shop());
  const options = { idempotencyKey: 'order-1' };
  const reply = await run.call(stock, 'a', options).reserve();
  await expect(run.call(stock, 'a', options).release()).rejects.toMatchObject({
    code: 'idempotency-conflict',
    message: expect.stringContaining("was used for the handler 'reserve'"),
  });
  expect(await run.call(stock, 'a', options).reserve()).toBe(reply);
  expect((await run.state(stock, 'a')).ran).toEqual(['reserve']);
});

test('without a caller, such a conflict is a dead letter', async () => {
  const s = await stage();
  await s.start(shop());
  const client = await s.connect('shop');
  await client.send(stock, 'a', { idempotencyKey: 'k' }).reserve();
  await client.send(stock, 'a', { idempotencyKey: 'k' }).release();
  const letter = await until(async () => (await client.deadLetters())[0], 'the dead letter');
  expect(letter).toMatchObject({ handler: 'release', error: { code: 'idempotency-conflict' } });
});
