import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, type Client, type JobOptions, job, type Sink, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { deferred } from '../../src/base/async/deferred.js';
import { packForLua } from '../../src/base/encoding/lua-pack.js';
import { keyGroupOf } from '../../src/dispatcher/key-group.js';
import { watchedWorkOf } from '../../src/engine/work.js';
import { suspectToText } from '../../src/storage/redis/crash-notes.js';
import { asManualsUser, refusals } from '../storage/redis/acl-rule.js';
import { heldScripts } from '../support/held-scripts.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { searchFolder, searchRedis } from '../support/search.js';
import { until } from '../support/until.js';
import { account, mailer, STEPS, shop, type Visit, visitsOf, webhook } from './shop.js';

const OTHERS = ['bob', 'alic', 'carol'];
const sorted = (records: unknown[]): string[] => records.map((record) => JSON.stringify(record)).sort();
/** Event time that ends every window but the global one, and a fourth visit, which completes the pattern. */
const laterVisits = (customers: string[]): Visit[] =>
  [3e8, 4e8].flatMap((time) => customers.map((customer) => ({ customer, note: `later note of ${customer}`, time })));

/** Gives a customer all that an actor can hold. Returns the outcomes of the calls that are left waiting. */
async function fillActors(client: Client, customer: string): Promise<{ waiting: Promise<unknown[]> }> {
  const note = `secret of ${customer}`;
  for (const idempotencyKey of ['first', `second:${customer}`])
    await client.call(account, customer, { idempotencyKey }).open(note);
  await client.send(account, customer).refuse(note);
  await client.send(account, customer, { delay: '1h' }).open(note);
  await client.pause(mailer, customer);
  await client.send(mailer, customer).mail(note);
  for (let at = 0; at < 3; at++) await client.send(webhook, customer).deliver(note);
  const calls = [client.call(account, customer).hang(note), client.call(account, customer).open(note)];
  const waiting = Promise.all(calls.map((call) => call.catch((error) => error.code)));
  await until(async () => (await client.inspect('account', customer)).waiting.length === 3, 'the waiting messages');
  return { waiting };
}

test.each([1, 3])('on %d shard(s), nothing is left of a customer who was in every kind of step', async (shards) => {
  const { redis, checkpoints, start, connect } = await stage();
  const early = ['alice', ...OTHERS].flatMap(visitsOf).sort((a, b) => a.time - b.time);
  const visits = [...early];
  const sink = arraySink<unknown>('on-commit');
  const app = shop(arraySource({ only: visits }, { bounded: false }), sink, { checkpoint: { every: '1h' } });
  const address = await asManualsUser(redis.url, [redis]);
  await Promise.all([start(app, { shards, redis: address }), start(app, { shards, redis: address })]);
  const client = await connect(app, address);
  const { waiting } = await fillActors(client, 'alice');
  await fillActors(client, 'bob');
  const withAlice = testJob(app);
  await withAlice.push('visits', early);
  await until(() => sink.records.length === withAlice.output('results').length, 'the first results');
  for (let round = 0; round < 2; round++) await client.call(mailer, 'other', { durable: true }).mail('');

  const places = [
    ...[...STEPS, 'account', 'mailer', 'webhook'].map((id) => `:state ${id}:alice`),
    ...[':state account#1:alice', ':state $receipts:5:account:alice:first', ':dead-letters ', ':figures '],
    ...[':by-clock ', ':by-stall ', ':by-event-time:', ':notices:'],
  ];
  const missingPlaces = async (): Promise<string[]> => {
    const found = await searchRedis(redis, 'alice');
    return places.filter((place) => !found.some((each) => each.includes(place)));
  };
  await until(async () => (await missingPlaces()).length === 0, 'the customer in every place', 20_000).catch(async () =>
    expect(await missingPlaces()).toEqual([]),
  );
  const ofBob = (): Promise<unknown> =>
    Promise.all(['account', 'mailer', 'webhook'].map((id) => client.inspect(id, 'bob')));
  const bobBefore = await ofBob();

  expect(await client.erase('alice')).toEqual({ erasedIn: [...STEPS, 'account', 'mailer', 'webhook'].sort() });
  expect(await searchRedis(redis, 'alice')).toEqual([]);
  expect(await waiting).toEqual(['erased', 'erased']);
  expect(searchFolder(checkpoints, 'alice')).not.toEqual([]);
  expect(await client.erase('alice', { purgeCheckpoints: true })).toEqual({ erasedIn: [] });
  expect(searchFolder(checkpoints, 'alice')).toEqual([]);
  expect(searchFolder(checkpoints, 'secret of bob')).not.toEqual([]);

  expect(await ofBob()).toEqual(bobBefore);
  expect(await client.deadLetters()).toMatchObject([{ key: 'bob' }]);
  expect(await searchRedis(redis, '$receipts:3:account:bob:')).toHaveLength(4);
  const withoutAlice = testJob(app);
  await withoutAlice.push('visits', [...early.filter(({ customer }) => customer !== 'alice'), ...laterVisits(OTHERS)]);
  const earlyOfAlice = sorted(sink.records).filter((result) => result.includes('alice'));
  const expected = [...sorted(withoutAlice.output('results')), ...earlyOfAlice].sort();
  visits.push(...laterVisits(OTHERS));
  await until(() => sink.records.length >= expected.length, 'the later results');
  expect(sorted(sink.records)).toEqual(expected);
  // Only the global and the processing-time windows are still open.
  expect(new Set(expected.map((result) => JSON.parse(result).step)).size).toBe(STEPS.length - 2);
  const erasedAt = Date.now();
  await until(async () => {
    const { workers } = await client.status();
    return workers.length === 2 && workers.every(({ reportedAt }) => reportedAt > erasedAt);
  }, 'new reports');
  expect(await searchRedis(redis, 'alice')).toEqual([]);
  // The status tries this command, and does without it.
  expect((await refusals([redis])).filter((command) => command !== 'config|get')).toEqual([]);
});

const profile = actor('profile', {
  state: { note: value('') },
  handlers: {
    set: (ctx, note: string) => void ctx.state.note.set(note),
    emit: (ctx, note: string) => ctx.emit(note),
  },
});

async function profiles(options: JobOptions = {}, sink: Sink<unknown> = arraySink()) {
  const running = await stage();
  const app = job('profiles', { actors: [profile], keyGroups: 4, checkpoint: { every: '1h' }, ...options });
  app.outputOf(profile).sink('out', sink);
  const worker = await running.start(app, { lease: '1s' });
  const client = await running.connect(app);
  const durable = options.checkpoint !== false;
  await Promise.all(['alice', 'bob'].map((key) => client.call(profile, key, { durable }).set(`note of ${key}`)));
  return { ...running, app, worker, client };
}

test.for([
  { only: undefined, caughtIn: 'b' },
  { only: ['c', 'd', 'e'], caughtIn: 'e' },
])(
  'a message on its way through a chain of actors, to the dead letters, is caught in $caughtIn',
  async ({ only, caughtIn }) => {
    const { redis, start, connect } = await stage();
    const names = ['e', 'd', 'c', 'b', 'a'];
    const chain: ReturnType<typeof link>[] = [];
    const link = (name: string, at: number) =>
      actor(name, {
        retry: { attempts: 1 },
        handlers: {
          pass(ctx, note: string): void {
            if (at === 0) throw new Error(note);
            ctx.send(chain[at - 1]!, ctx.key).pass(note);
          },
        },
      });
    chain.push(...names.map(link));
    const app = job('chain', { actors: chain, keyGroups: 2, checkpoint: false });
    await (await start(app)).stop();
    const client = await connect(app);
    const { done } = heldScripts();
    for (const key of ['alice', 'bob']) await client.send(chain.at(-1)!, key).pass(`note of ${key}`);
    const erased = client.erase('alice', { only, purgeCheckpoints: true });
    await until(() => done.some(({ name }) => name === 'send-orders'), 'the first orders');
    await start(app);
    expect(await erased).toEqual({ erasedIn: [caughtIn] });
    await until(async () => (await client.deadLetters()).length > 0, "the other key's dead letter");
    expect(await client.deadLetters()).toMatchObject([{ key: 'bob' }]);
    expect(await searchRedis(redis, 'alice')).toEqual([]);
    await expect(client.erase('bob', { durable: true })).rejects.toMatchObject({ code: 'no-checkpoints' });
  },
);

test('a purge waits for undelivered output, goes on under a new coordinator, and deletes leftovers', async () => {
  const gate = deferred<void>();
  const inner = arraySink<unknown>();
  const slow: Sink<unknown> = { open: (context) => gate.promise.then(() => inner.open(context)) };
  const { app, client, worker, start, redis, checkpoints } = await profiles(
    { checkpoint: { every: '1h', keep: 3 } },
    slow,
  );
  await client.call(profile, 'alice').emit('output of alice');
  const [object] = searchFolder(checkpoints, 'note of alice');
  for (const leftover of [object!.replace(/-\w+-\d+$/, '-dead-00000001'), 'profiles/data/.killed.keyloom-partial'])
    copyFileSync(join(checkpoints, object!), join(checkpoints, leftover));

  const timedOut = client.erase('alice', { purgeCheckpoints: true, timeout: '1s' });
  const purged = client.erase('alice', { purgeCheckpoints: true });
  await expect(timedOut).rejects.toThrow(/timed out after 1000 ms/);
  await until(() => searchFolder(checkpoints, 'output of alice').length > 0, 'the full checkpoint');
  expect(await redis.command('HGET', 'keyloom:{profiles:0}:job', 'purged')).toBeNull();
  await start(app);
  await worker.stop({ timeout: 500 });
  gate.resolve();
  await purged;
  expect(inner.records).toEqual(['output of alice']);
  expect(searchFolder(checkpoints, 'alice')).toEqual([]);
  expect(searchFolder(checkpoints, 'checkpoints/')).toHaveLength(3);
  expect(await searchRedis(redis, 'alice')).toEqual([]);
});

test('a bounded job does not finish in the middle of a purge', async () => {
  const { redis, checkpoints, start, connect } = await stage();
  const gate = deferred<void>();
  const app = job('notes', { keyGroups: 2, checkpoint: { every: 50, minPause: 100, keep: 6 } });
  app
    .source('customers', arraySource({ only: ['alice', 'bob'] }))
    .keyBy((customer) => customer)
    .process('note', {
      state: { note: value('') },
      async onRecord(ctx, customer) {
        if (customer === 'bob') await gate.promise;
        ctx.state.note.set(`note of ${customer}`);
        if (customer === 'bob') ctx.emit(customer);
      },
    })
    .sink('out', arraySink());
  const worker = await start(app);
  const client = await connect(app);
  await until(() => searchFolder(checkpoints, 'note of alice').length > 0, 'a checkpoint');
  const purged = client.erase('alice', { purgeCheckpoints: true });
  await until(() => redis.command('HGET', 'keyloom:{notes:0}:job', 'purgeWanted'), 'the request');
  gate.resolve();
  await worker.finished;
  await worker.stop();
  expect(searchFolder(checkpoints, 'alice')).toEqual([]);
  expect(await purged).toEqual({ erasedIn: ['note'] });
});

test.for([1, 3])('a key whose message goes round %i actor(s) without end is erased', async (count) => {
  const { redis, start, connect } = await stage();
  const pollers = Array.from({ length: count }, (_, at) =>
    actor(`poller-${at}`, {
      handlers: {
        poll(ctx, note: string): void {
          ctx.send(pollers[(at + 1) % count], ctx.key).poll(note);
        },
      },
    }),
  );
  const app = job('pollers', { actors: pollers, keyGroups: 1, checkpoint: false });
  await start(app);
  const client = await connect(app);
  await client.call(pollers[0], 'alice').poll('note of alice');
  expect((await client.erase('alice')).erasedIn).toHaveLength(1);
  expect(await searchRedis(redis, 'alice')).toEqual([]);
});

test("another key's damaged dead letter does not stand in the way", async () => {
  const { redis, start, connect } = await stage();
  const app = job('accounts', { actors: [account], keyGroups: 1, checkpoint: false });
  await start(app);
  const client = await connect(app);
  for (const key of ['bob', 'alice']) await client.send(account, key).refuse(`secret of ${key}`);
  await until(async () => (await client.deadLetters()).length === 2, 'the dead letters');
  const { id } = (await client.deadLetters()).find(({ key }) => key === 'bob')!;
  const table = 'keyloom:{accounts:0}:table:0:dead-letters';
  await redis.command('HSET', table, id, 'no letter');
  expect(await client.erase('alice')).toEqual({ erasedIn: ['account'] });
  expect(await searchRedis(redis, 'alice')).toEqual([]);
  expect(await redis.command('HKEYS', table)).toEqual([id]);
});

test('many erasures share their purges, and a list of keys needs one', async () => {
  const { client, checkpoints } = await profiles();
  const keys = Array.from({ length: 1200 }, (_, at) => `customer-${at}`);
  await Promise.all(keys.map((key) => client.call(profile, key, { durable: true }).set(key)));
  const { done } = heldScripts();
  const purges = (): number => done.filter(({ args }) => (args.fields as unknown[])?.[0] === 'rebase').length;
  expect(await client.erase(keys.slice(50), { purgeCheckpoints: true })).toEqual({ erasedIn: ['profile'] });
  expect(purges()).toBe(1);
  await Promise.all(keys.slice(0, 50).map((key) => client.erase(key, { purgeCheckpoints: true })));
  expect(purges()).toBeLessThan(10);
  expect(searchFolder(checkpoints, 'customer-')).toEqual([]);
  expect(await client.state(profile, 'bob')).toEqual({ note: 'note of bob' });
});

test.each([
  ['durable', 'want-checkpoint'],
  ['purgeCheckpoints', 'want-purge'],
])('with %s, an erasure that a restore has undone is done again, and then outlives Redis', async (option, script) => {
  const { client, redis } = await profiles();
  const held = heldScripts().hold(({ name }) => name === script);
  const erased = client.erase('alice', { [option]: true });
  await until(() => held.count === 1, 'the erasure in Redis');
  await redis.command('FLUSHALL');
  await until(() => held.count === 2, 'the second erasure');
  held.release();
  expect(await erased).toEqual({ erasedIn: ['profile'] });
  await redis.command('FLUSHALL');
  expect(await client.state(profile, 'bob')).toEqual({ note: 'note of bob' });
  expect(await searchRedis(redis, 'alice')).toEqual([]);
});

test('a damaged key, a full key and a full job do not stand in the way', async () => {
  const { redis, start, connect } = await stage();
  const app = job('accounts', { actors: [account], keyGroups: 1, maxBacklogBytes: 64 * 1024, checkpoint: false });
  await (await start(app)).stop();
  const client = await connect(app);
  await expect(client.erase('nobody', { timeout: 300 })).rejects.toThrow('No worker is running.');
  await redis.command('HSET', 'keyloom:{accounts:0}:table:0:state', 'account:alice', 'not the head of alice');
  await start(app);
  await client.send(account, 'alice').open('waits for alice');
  await client.pause(account, 'bob');
  const refusalOf = (key: string, bytes: number): Promise<Error | undefined> =>
    client
      .send(account, key, { timeout: 300 })
      .hang(key.padEnd(bytes, key))
      .catch((error) => error);
  await until(async () => (await refusalOf('bob', 24_000))?.message.includes('the key is full'), 'a full key');
  // Many short queues fill the job. One long queue would be held.
  const fillers: string[] = [];
  await until(async () => {
    fillers.push(`filler ${fillers.length}`);
    return (await refusalOf(fillers.at(-1)!, 12_000))?.message.includes('the job is full');
  }, 'a full job');
  await until(async () => (await searchRedis(redis, '"damagedKey":"alice"')).length > 0, 'the report of the damage');
  for (const key of ['alice', 'bob', 'filler']) {
    expect(await client.erase(key === 'filler' ? fillers : key)).toEqual({ erasedIn: ['account'] });
    expect(await searchRedis(redis, key)).toEqual([]);
  }
  for (const key of ['alice', 'bob', 'filler 0']) expect(await client.call(account, key).open('anew')).toBe(4);
});

test("the key goes from crash notes, and from the report of a worker that has lost the key's group", async () => {
  const { redis, start, connect } = await stage();
  const app = job('accounts', { actors: [account], keyGroups: 2, checkpoint: false });
  await start(app);
  const client = await connect(app);
  // The first worker counts the failure, and then hands the upper group over.
  const key = 'alice-1';
  await client.send(account, key).refuse(`secret of ${key}`);
  await until(async () => (await client.deadLetters()).length === 1, 'the dead letter');
  await start(app);
  await until(async () => {
    const { workers } = await client.status();
    return workers.find(({ coordinator }) => !coordinator)?.keyGroups.includes(keyGroupOf(key, 2));
  }, "the move of the key's group");
  const instance = await redis.command<string>('HGET', 'keyloom:{accounts:0}:job', 'instance');
  for (const crashed of [key, 'bob']) {
    const cell = { key: crashed, host: { runtime: { operator: { id: 'account', policy: {} } }, group: { index: 0 } } };
    const { step, name } = watchedWorkOf({
      cell,
      arrival: { message: { route: {}, origin: 1, sequence: 1 } },
    } as never);
    const report = JSON.stringify({ cause: 'exit', suspect: suspectToText({ step, name, call: 0 }) });
    const note = packForLua([Date.now(), JSON.stringify({ instance }), report, false]);
    await redis.command('HSET', 'keyloom:{accounts:0}:crashes', `dead-${crashed.length}`, note);
  }
  const placesOf = async (text: string): Promise<string[]> =>
    (await searchRedis(redis, text)).map((found) => /}:([\w-]+)/.exec(found)![1]!);
  await until(async () => (await placesOf(key)).includes('figures'), 'the report of the failure');
  expect(await placesOf(key)).toContain('crashes');

  await client.erase(key);
  const erasedAt = Date.now();
  await until(async () => {
    const { workers } = await client.status();
    return workers.length === 2 && workers.every(({ reportedAt }) => reportedAt > erasedAt + 1000);
  }, 'the reports of the next period');
  expect(await placesOf(key)).toEqual([]);
  expect(await placesOf('bob')).toEqual(['crashes']);
});

test('replies do not stay in Redis once their client has read them', async () => {
  const { redis, start, connect } = await stage();
  const echo = actor('echo', { handlers: { repeat: (_ctx, text: string) => text.toUpperCase() } });
  const app = job('echoes', { actors: [echo], keyGroups: 1, checkpoint: false });
  await start(app);
  const client = await connect(app);
  expect(await client.call(echo, 'a').repeat('idle')).toBe('IDLE');
  await until(async () => (await searchRedis(redis, 'IDLE')).length === 0, 'the trim', 10_000);
  expect(await client.call(echo, 'a').repeat('closed')).toBe('CLOSED');
  await client.close();
  expect(await searchRedis(redis, 'CLOSED')).toEqual([]);
});
