import { actor, connect, job, list, map, TerminalError, value } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../support/proxy.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const account = actor('account', {
  state: { balance: value(0), recent: list<number>({ ttl: '1h' }), payees: map<string, number>() },
  handlers: {
    deposit(ctx, amount: number) {
      if (amount < 0) throw new TerminalError(`${amount} is negative.`);
      ctx.state.recent.add(amount);
      return ctx.state.balance.update((balance) => balance + amount);
    },
    payLater(ctx, to: string): void {
      ctx.send(account, to, { delay: 200 }).deposit(1);
      ctx.send(account, to).deposit(2);
    },
    now: (ctx) => ctx.now,
  },
});

async function bank(options = {}) {
  const s = await stage();
  const app = job('bank', { actors: [account], keyGroups: 8, checkpoint: { every: '1h' }, ...options });
  const worker = await s.start(app);
  return { s, app, worker, client: await s.connect(app) };
}

test('call, send and state work together, in the order of sending', async () => {
  const { client } = await bank();
  expect(await client.state(account, 'alice')).toEqual({ balance: 0, recent: [], payees: new Map() });
  const amounts = Array.from({ length: 500 }, (_, n) => n);
  const sends = amounts.map((n) => client.send(account, 7).deposit(n));
  expect(await client.call(account, '7').deposit(0)).toBe(124_750);
  await Promise.all(sends);
  expect((await client.state(account, 7n)).recent).toEqual([...amounts, 0]);
});

test('a repeated idempotency key gets the first outcome, from any client and after a restart', async () => {
  const { s, app, worker, client } = await bank();
  const deposit = (from: typeof client, key: string, amount: number, id = 'p-1') =>
    from.call(account, key, { idempotencyKey: id }).deposit(amount);
  expect(await Promise.all([deposit(client, 'a', 5), deposit(client, 'a', 6), deposit(client, 'b', 7)])).toEqual([
    5, 5, 7,
  ]);
  await expect(deposit(client, 'a', -1, 'p-2')).rejects.toThrow('-1 is negative.');
  await worker.stop();
  await s.start(app);
  const other = await s.connect(app);
  await other.send(account, 'a', { idempotencyKey: 'p-1' }).deposit(8);
  expect(await deposit(other, 'a', 9)).toBe(5);
  await expect(deposit(other, 'a', 1, 'p-2')).rejects.toThrow('-1 is negative.');
  expect((await other.state(account, 'a')).balance).toBe(5);
});

test('an idempotency key is forgotten after its ttl', async () => {
  const { client } = await bank({ idempotencyTtl: 100 });
  const deposit = () => client.call(account, 'a', { idempotencyKey: 'k' }).deposit(1);
  expect(await deposit()).toBe(1);
  await until(async () => (await deposit()) === 2, 'the key to be forgotten');
});

test('a delayed message runs no earlier than asked, lets others pass, and outlives its worker', async () => {
  const { s, app, worker, client } = await bank();
  const sentAt = Date.now();
  const delayed = client.call(account, 'a', { delay: '1s' }).now();
  await client.call(account, 'a').payLater('b');
  await worker.stop();
  await s.start(app);
  expect(await delayed).toBeGreaterThanOrEqual(sentAt + 1000);
  await until(async () => (await client.state(account, 'b')).balance === 3, 'both payments');
  expect((await client.state(account, 'b')).recent).toEqual([2, 1]);
});

test('a timeout or a signal ends the wait, and a message that was sent still runs', async () => {
  const { s, app, worker, client } = await bank();
  await worker.stop();
  await client.send(account, 'a').deposit(0);
  await expect(client.call(account, 'a', { timeout: 500 }).deposit(1)).rejects.toMatchObject({
    name: 'TimeoutError',
    message: expect.stringContaining(
      "The call to 'deposit' of the actor 'account', key 'a', timed out after 500 ms: it may still run",
    ),
  });
  const aborter = new AbortController();
  const withdrawn = client.call(account, 'a', { signal: aborter.signal }).deposit(10);
  aborter.abort(new Error('Changed my mind.'));
  await expect(withdrawn).rejects.toThrow('Changed my mind.');
  await expect(client.send(account, 'a', { signal: aborter.signal }).deposit(100)).rejects.toThrow('Changed my mind.');
  await s.start(app);
  expect(await client.call(account, 'a').deposit(0)).toBe(1);
});

test('what was acknowledged as durable outlives Redis; what was not may be lost', async () => {
  const { s, client } = await bank();
  await client.send(account, 'a', { durable: true }).deposit(1);
  expect(await client.call(account, 'a', { durable: true }).deposit(10)).toBe(11);
  expect(await client.call(account, 'a').deposit(100)).toBe(111);
  await s.redis.restart({ data: 'empty' });
  expect(await client.call(account, 'a', { idempotencyKey: 'after' }).deposit(0)).toBe(11);
});

test('a durable message that Redis loses before a checkpoint is sent again', async () => {
  const { s, app, worker, client } = await bank();
  await worker.stop();
  const durable = client.send(account, 'a', { durable: true, timeout: '60s' }).deposit(1);
  await client.send(account, 'a').deposit(10);
  await s.redis.restart({ data: 'empty' });
  await s.start(app);
  await durable;
  expect(await client.call(account, 'a').deposit(0)).toBe(1);
});

test('a send or a commit whose reply is lost takes effect once', async () => {
  const s = await stage();
  const [forWorker, forClient] = [await startProxy(s.redis), await startProxy(s.redis)];
  onTestFinished(async () => void (await Promise.all([forWorker.stop(), forClient.stop()])));
  const app = job('bank', { actors: [account], keyGroups: 2 });
  await s.start(app, { redis: forWorker.url, lease: '60s' });
  const client = await s.connect(app, forClient.url);
  await client.call(account, 'a').deposit(0);
  for (let round = 1; round <= 3; round++) {
    const cuts = [forClient.cutBeforeReply(/deposit/), forWorker.cutBeforeReply(/balance/)];
    await s.redis.client().script('FLUSH');
    await client.call(account, 'warm').now();
    expect(await client.call(account, 'a').deposit(1)).toBe(round);
    await Promise.all(cuts);
  }
  expect(await client.state(account, 'a')).toMatchObject({ balance: 3, recent: [0, 1, 1, 1] });
  expect(s.logged.join('\n')).not.toContain('joins the job again');
});

test('a wrong request is refused in the client, and says why', async () => {
  const { s, client } = await bank({ checkpoint: false, upgradeWait: 0 });
  const loose = (options = {}, key: unknown = 'a') =>
    client.call(account, key as string, options) as Record<string, (input: unknown) => Promise<unknown>>;
  await expect(loose().withdraw!(1)).rejects.toThrow(
    "The actor 'account' has no handler 'withdraw'; its handlers are deposit, payLater, now.",
  );
  await expect(loose({}, null).deposit!(1)).rejects.toThrow('The key is null');
  await expect(loose().deposit!(() => 1)).rejects.toThrow(
    "The message to 'deposit' cannot be stored: it is a function.",
  );
  await expect(loose().deposit!(Buffer.alloc(5_000_000))).rejects.toThrow('over the limit of 4194304');
  await expect(loose({ delay: 'later' }).deposit!(1)).rejects.toThrow("The delay is 'later', which is not a duration");
  await expect(loose({ idempotencykey: 'x' }).deposit!(1)).rejects.toThrow(
    "client.call() has no option 'idempotencykey'",
  );
  await expect(loose({ durable: true }).deposit!(1)).rejects.toThrow("the job 'bank' takes no checkpoints");
  await expect(client.state(actor('other', { handlers: {} }), 'a')).rejects.toThrow(
    "The job 'bank' has no actor 'other'; its actors are account.",
  );
  await expect(connect('bnak', { redis: s.redis.url })).rejects.toThrow("holds no job 'bnak'");

  const newer = actor('account', { handlers: { close: () => {} } });
  await expect(client.call(newer, 'a').close()).rejects.toThrow("The actor 'account' has no handler 'close'");
  await client.close();
  await expect(loose().deposit!(1)).rejects.toThrow("The client of the job 'bank' is closed.");
});
