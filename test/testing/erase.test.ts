import { actor, job, value } from 'keyloom';
import { type TestJob, testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { deferred } from '../../src/base/async/deferred.js';
import { parseCellField, STALLED_INDEX } from '../../src/state/tables.js';
import type { Simulation } from '../../src/testing/simulation.js';
import { account, mailer, STEPS, shop, visitsOf, webhook } from '../client/shop.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';

const app = shop(arraySource({}), arraySink());

/** Each field of every table, as `TABLE FIELD VALUE`. */
function storedIn(job: TestJob): string[] {
  const { groups } = (job as unknown as { simulation: Simulation }).simulation.shard;
  return groups.flatMap(({ tables }) =>
    [...tables].flatMap(([name, table]) => Array.from(table, ([field, value]) => `${name} ${field} ${value}`)),
  );
}

test.each([undefined, 1])('with the crash seed %s, a key goes from every kind of step', async (crashSeed) => {
  const job = testJob(app, { crashSeed, patience: 10 });
  await job.push(
    'visits',
    [...visitsOf('alice'), ...visitsOf('bob')].sort((a, b) => a.time - b.time),
  );
  for (const key of ['alice', 'bob']) {
    await job.call(account, key, { idempotencyKey: 'first' }).open(key);
    await job.send(account, key).refuse(key);
    await job.send(account, key, { delay: '1h' }).open(key);
    await job.send(webhook, key).deliver(key);
    await job.pause(mailer, key);
    await job.send(account, key).hang(key);
  }
  const others = storedIn(job).filter((field) => !/alice|^by-failure-time/.test(field));
  expect(await job.erase('alice')).toEqual({ erasedIn: [...STEPS, 'account', 'mailer', 'webhook'].sort() });
  expect(storedIn(job).filter((field) => !field.startsWith('by-failure-time'))).toEqual(others);
  expect(job.deadLetters()).toMatchObject([{ key: 'bob' }]);
  expect(await job.erase('alice', { durable: true, purgeCheckpoints: true })).toEqual({ erasedIn: [] });
});

const counterNamed = (name: string) =>
  actor(name, {
    state: { count: value(0) },
    retry: { attempts: 1 },
    handlers: {
      add: (ctx) => ctx.state.count.update((count) => count + 1),
      fail() {
        throw new Error('It has failed.');
      },
    },
  });

test('only the named actors lose their state, receipts and dead letters, and only of that very key', async () => {
  const [first, second] = [counterNamed('first'), counterNamed('second')];
  const counters = testJob(job('counters', { actors: [first, second], keyGroups: 1 }));
  const keys = ['a', 'a:b', '*', '', 7];
  const addToAll = async (): Promise<number[]> => {
    const counts: number[] = [];
    for (const counter of [first, second])
      for (const key of keys) counts.push(await counters.call(counter, key, { idempotencyKey: 'b:c' }).add());
    return counts;
  };
  for (const counter of [first, second]) {
    for (const key of keys) await counters.call(counter, key).add();
    await counters.send(counter, 'a').fail();
  }
  expect(await addToAll()).toEqual(Array(10).fill(2));
  expect(await counters.erase('a', { only: [first] })).toEqual({ erasedIn: ['first'] });
  expect(await counters.erase(['*', 7], { only: ['second'] })).toEqual({ erasedIn: ['second'] });
  expect(await addToAll()).toEqual([1, 2, 2, 2, 2, 2, 2, 1, 2, 1]);
  expect(counters.deadLetters()).toMatchObject([{ operator: 'second' }]);
});

test.each([true, false])('the keys of broadcast state and of mapAsync (ordered: %s) are never hit', async (ordered) => {
  const gate = deferred<void>();
  const lookUps = job('look-ups');
  const numbers = lookUps.source('numbers', arraySource<number>({}));
  const total = numbers.broadcast({
    state: { total: value(0) },
    onRecord: (ctx, number) => ctx.state.total.update((sum) => sum + number),
  });
  numbers
    .mapAsync('look-up', (number) => gate.promise.then(() => number), { ordered })
    .keyBy(() => 'all')
    .process('share', { broadcast: total, onRecord: (ctx, number) => ctx.emit(number / ctx.broadcast.total.get()) })
    .sink('out', arraySink());
  const running = testJob(lookUps, { patience: 10 });
  await running.push('numbers', [1, 3]);
  const before = storedIn(running);
  expect(before.filter((field) => field.startsWith(STALLED_INDEX))).toHaveLength(2);
  for (const key of new Set(before.map((field) => parseCellField(field.split(' ')[1]!).key)))
    expect(await running.erase(key), key).toEqual({ erasedIn: [] });
  expect(storedIn(running)).toEqual(before);
  gate.resolve();
  await running.settle();
  expect(running.output('out').sort()).toEqual([0.25, 0.75]);
});

test.each([
  [null, {}, 'The key is null, but'],
  [Array.from({ length: 10_001 }, (_, at) => at), {}, 'at most 10000 keys at a time, not 10001'],
  ['a', { only: [] }, 'a list of one or more actors or step ids'],
  ['a', { only: 'account' }, 'a list of one or more actors or step ids'],
  ['a', { only: ['acount'] }, "no actor or keyed step 'acount'; it has account, "],
  ['a', { only: ['process$broadcast'] }, 'no actor or keyed step'],
  ['a', { purge: true }, "erase() has no option 'purge'"],
  ['a', { purgeCheckpoints: 'yes' }, 'must be true or false'],
  ['a', { timeout: 'soon' }, 'The timeout'],
])('bad input %# is refused', async (key, options, message) => {
  await expect(testJob(app).erase(key as never, options as never)).rejects.toThrow(message);
});
