import { actor, actorSink, type Client, job, type Sink, typed, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { type Stage, stage } from '../support/running.js';
import { until } from '../support/until.js';
import { Fleet } from '../support/workers.js';
import orders, { backlogOf, billing, type Charge, CUSTOMERS, invoice, range, received, shop } from './billing-jobs.js';

const sell = (client: Client, from: number, to: number): Promise<unknown> =>
  Promise.all(CUSTOMERS.map((customer) => client.send(shop, customer, { durable: true }).sell([from, to])));

/** Waits until every customer has the number before `end`, after which no earlier one can come. */
async function expectUpTo(client: Client, end: number): Promise<void> {
  await until(async () => (await received(client)).every((numbers) => numbers.includes(end - 1)), `number ${end - 1}`);
  expect(await received(client)).toEqual(CUSTOMERS.map(() => range(0, end)));
}

const logs = (s: Stage, text: string): Promise<unknown> => until(() => s.logged.join('\n').includes(text), text);

test('each record arrives once and in order, through a killed sender and the loss of the Redis of both', async () => {
  const s = await stage();
  const target = billing({ maxBacklogBytes: 4 * 1024 * 1024 });
  const options = { redis: s.redis.url, checkpoints: s.checkpoints, shards: 2, lease: 500 };
  const senders = new Fleet({ job: new URL('./billing-jobs.ts', import.meta.url), params: options, ...options });
  let [receiver] = await Promise.all([s.start(target, { shards: 3 }), senders.add()]);
  const [ofOrders, ofBilling] = await Promise.all([s.connect('orders'), s.connect('billing')]);
  /** Without a worker the target takes no checkpoint, so the sender stays in the middle of its batch. */
  const leaveInDoubt = async (from: number, to: number): Promise<void> => {
    await receiver.stop();
    const before = await backlogOf(s);
    await sell(ofOrders, from, to);
    await until(async () => (await backlogOf(s)) > before, 'messages in the mailboxes');
  };

  await leaveInDoubt(0, 2000);
  await senders.replace();
  receiver = await s.start(target);
  await expectUpTo(ofBilling, 2000);

  // A savepoint is complete only once the sink has finished its batch.
  await ofOrders.savepoint();
  await leaveInDoubt(2000, 2500);
  await s.redis.command('FLUSHALL');
  await s.start(target, { shards: 3 });
  await sell(ofOrders, 2500, 2501);
  await expectUpTo(ofBilling, 2501);
});

test('the sender waits for a target on another Redis to start, and outlives the loss of either', async () => {
  const [from, to] = await Promise.all([stage(), stage()]);
  await from.start(orders({ redis: to.redis.url }));
  const ofOrders = await from.connect('orders');
  await sell(ofOrders, 0, 10);
  await logs(from, "The sink 'to-billing' waits for the job 'billing', because it has not been started on Redis at");
  await to.start(billing());
  const ofBilling = await to.connect('billing');
  await expectUpTo(ofBilling, 10);
  await from.redis.command('FLUSHALL');
  await sell(ofOrders, 10, 20);
  await expectUpTo(ofBilling, 20);
  await to.redis.command('FLUSHALL');
  await sell(ofOrders, 20, 30);
  await expectUpTo(ofBilling, 30);
});

test('a record with a bad key is a dead letter of the sender, and a full key is waited for', async () => {
  const s = await stage();
  await Promise.all([s.start(billing()), s.start(orders({}))]);
  const [ofOrders, ofBilling] = await Promise.all([s.connect('orders'), s.connect('billing')]);
  await ofBilling.pause(invoice, 'ann');
  await ofOrders.send(shop, 'k').emit({ number: -1 } as Charge);
  await sell(ofOrders, 0, 100);
  await until(async () => (await ofBilling.inspect('invoice', 'ann')).waiting.length === 100, 'a full key');
  await sell(ofOrders, 100, 101);
  await logs(s, "because the key 'ann' of 'invoice' is full.");
  await ofBilling.resume(invoice, 'ann');
  await expectUpTo(ofBilling, 101);
  expect(await ofOrders.deadLetters()).toMatchObject([
    { operator: 'to-billing', value: { number: -1 }, error: { code: 'invalid-key' } },
  ]);
});

test('headers follow the record, and each message has an id of its own', async () => {
  const s = await stage();
  const seen: { id: string; tenant: unknown }[] = [];
  const spy = actor('invoice', {
    state: {},
    handlers: { add: (ctx) => void seen.push({ id: ctx.messageId, tenant: ctx.headers.tenant }) },
  });
  await Promise.all([s.start(job('billing', { actors: [spy] })), s.start(orders({}))]);
  const client = await s.connect('orders');
  await client.call(shop, 'ann', { headers: { tenant: 'acme' } }).sell([0, 2]);
  await client.call(shop, 'ann').sell([2, 3]);
  await until(() => seen.length === 3, 'three messages');
  expect(seen.map(({ tenant }) => tenant)).toEqual(['acme', 'acme', undefined]);
  expect(new Set(seen.map(({ id }) => id)).size).toBe(3);
});

test('on commit, many small commits share one checkpoint of the target', async () => {
  const s = await stage();
  const app = job('orders', { actors: [shop], keyGroups: 4, checkpoint: false });
  app.outputOf(shop).sink('out', actorSink('billing', invoice, 'add', { key: (record) => record.customer }));
  await s.start(app);
  const ofOrders = await s.connect('orders');
  for (const number of range(0, 400)) await ofOrders.call(shop, 'ann').sell([number, number + 1]);
  await s.start(billing({ checkpoint: { every: '1h' } }));
  const ofBilling = await s.connect('billing');
  await until(async () => (await ofBilling.state(invoice, 'ann')).numbers.includes(399), 'the last number');
  expect((await ofBilling.state(invoice, 'ann')).numbers).toEqual(range(0, 400));
  expect(Number(await s.redis.command('HGET', 'keyloom:{billing:0}:job', 'completed'))).toBeLessThan(4);
});

describe('two jobs that send to each other', () => {
  const player = actor('player', {
    state: { hits: value(0) },
    emits: typed<string>(),
    handlers: {
      serve(ctx, balls: number) {
        for (let ball = 0; ball < balls; ball++) ctx.emit('x'.repeat(1000));
      },
      hit: (ctx, _ball: string) => void ctx.state.hits.update((hits) => hits + 1),
    },
  });

  /** Starts both jobs with more output for the other than they have room for. */
  async function startFull(s: Stage, extraSink?: Sink<string>): Promise<Client[]> {
    const sides = [
      ['left', 'right'],
      ['right', 'left'],
    ] as const;
    let open = (): void => {};
    const opened = new Promise<void>((resolve) => {
      open = resolve;
    });
    const stages = { left: s, right: await stage() };
    const clients = await Promise.all(
      sides.map(async ([name, other]) => {
        const app = job(name, { actors: [player], keyGroups: 2, maxBacklogBytes: 16_384, checkpoint: { every: 100 } });
        const sink = actorSink(other, player, 'hit', { key: () => 'k', redis: stages[other].redis.url });
        app.outputOf(player).sink('over', { open: (context) => opened.then(() => sink.open(context)) });
        if (extraSink && name === 'right') app.outputOf(player).sink('extra', extraSink);
        await stages[name].start(app, { log: { info() {}, warn: (line) => s.logged.push(line), error() {} } });
        const client = await stages[name].connect(name);
        await client.call(player, 'k', { durable: true }).serve(50);
        return client;
      }),
    );
    open();
    return clients;
  }

  const hitsOf = async (client: Client): Promise<number> => (await client.state(player, 'k')).hits;

  test('go on when both are full of output for the other', async () => {
    const clients = await startFull(await stage());
    await until(async () => (await Promise.all(clients.map(hitsOf))).every((hits) => hits >= 50), 'all messages');
    expect(await Promise.all(clients.map(hitsOf))).toEqual([50, 50]);
  });

  test('do not push into a job that another of its sinks keeps full', async () => {
    const s = await stage();
    const [left, right] = await startFull(s, { open: () => Promise.reject(new Error('It is down.')) });
    await until(async () => (await hitsOf(left!)) === 50, 'the messages from the right');
    await logs(s, "waits for the job 'right', because it is full.");
    expect(await hitsOf(right!)).toBe(0);
  });
});

test('testJob collects the records, and reaches for no Redis', async () => {
  const t = testJob(orders({}));
  await t.send(shop, 'ann').sell([0, 2]);
  expect(t.output('to-billing')).toMatchObject([{ number: 0 }, { number: 1 }]);
});

test('what is wrong with the arguments fails where the sink is made', () => {
  const key = (charge: Charge): string => charge.customer;
  expect(() => actorSink('billing', invoice, 'ad' as never, { key })).toThrow(
    "has no handler 'ad'; its handlers are add, reset",
  );
  expect(() => actorSink('billing', invoice, 'add', {} as never)).toThrow('The key of actorSink()');
  expect(() => actorSink('bill ing', invoice, 'add', { key })).toThrow('The name of a job');
  expect(() => actorSink('billing', invoice, 'add', { key, redis: 'billing' })).toThrow('give one such as');
});

test('a sink to its own job stops the worker', async () => {
  const s = await stage();
  const app = job('billing', { actors: [shop, invoice] });
  app.outputOf(shop).sink('out', actorSink('billing', invoice, 'add', { key: (record) => record.customer }));
  await expect(s.start(app)).rejects.toThrow("The sink 'out' sends to its own job");
});
