import { actor, job, value } from 'keyloom';
import { expect, test } from 'vitest';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

test('a damaged key is named to callers, readers and the log, outlasts a restore, and is discarded in a full job', async () => {
  const account = actor('account', {
    state: { total: value(0) },
    handlers: {
      add: (ctx, { amount }: { amount: number; note?: string }) => ctx.state.total.update((n) => n + amount),
    },
  });
  const app = job('damaged', { actors: [account], keyGroups: 1, maxBacklogBytes: 16 * 1024, maxHeldBytes: 0 });
  const s = await stage();
  const first = await s.start(app);
  const client = await s.connect(app);
  for (const key of ['ann', 'bob']) await client.call(account, key).add({ amount: 100 });
  await first.stop();
  const redis = s.redis.client();
  const [table] = await redis.keys('*:table:*:state');
  const garbage = Buffer.from([0x93, 0xc1, 0xd9]);
  await redis.hset(table!, 'account:ann', garbage);

  await s.start(app);
  const damaged = { code: 'state-damaged', message: expect.stringMatching(/'account' for the key .ann./) };
  await expect(client.call(account, 'ann').add({ amount: 1 })).rejects.toMatchObject(damaged);
  await expect(client.state(account, 'ann')).rejects.toMatchObject(damaged);
  await expect(client.inspect('account', 'ann')).rejects.toMatchObject(damaged);
  expect(s.logged).toContainEqual(damaged.message);
  await client.send(account, 'ann').add({ amount: 2 });
  expect(await client.call(account, 'bob', { durable: true }).add({ amount: 1 })).toBe(101);

  await redis.flushall();
  expect(await client.call(account, 'bob').add({ amount: 1 })).toBe(102);
  expect(await redis.hgetBuffer(table!, 'account:ann')).toEqual(garbage);
  await client.send(account, 'ann').add({ amount: 3, note: 'x'.repeat(20_000) });
  await until(async () => (await redis.hexists(table!, 'account#-2:ann')) === 1, 'the message to wait');
  expect(await client.discardDamagedState('account', 'bob')).toBe(false);
  expect(await client.discardDamagedState('account', 'ann')).toBe(true);
  expect(await client.call(account, 'ann').add({ amount: 4 })).toBe(9);
  await expect(client.discardDamagedState('acount', 'ann')).rejects.toMatchObject({ code: 'unknown-operator' });
});
