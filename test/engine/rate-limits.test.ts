import fc from 'fast-check';
import { actor, job, typed } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { nextStart, type RateLog, reserve, withStarts } from '../../src/actors/rate-limit.js';
import { KEY_ORDERS } from '../../src/dispatcher/key-order.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { EngineRig } from './engine-rig.js';

const limited = (options) =>
  actor('api', {
    emits: typed<[string, number, number]>(),
    handlers: {
      hit(ctx, n: number) {
        if (n < 0 && ctx.attempt < 3) throw new Error('429');
        ctx.emit([ctx.key, n, ctx.now]);
      },
    },
    ...options,
  });

const mostWithin = (times: number[], spanMs: number): number =>
  Math.max(...times.map((from) => times.filter((time) => time >= from && time < from + spanMs).length));

test('no span holds more starts than the limit, the log stays short, and a small limit never waits needlessly', () => {
  const gaps = fc.array(fc.nat(30), { minLength: 1, maxLength: 400, size: 'max' });
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 150 }), gaps, (max, pauses) => {
      const rate = { max, perMs: 2000 };
      const times: number[] = [];
      let log = [];
      for (const pause of pauses) {
        const now = (times.at(-1) ?? 0) + pause;
        const { at } = nextStart(log, rate, now);
        if (max <= 32) expect(at).toBe(Math.max(now, (times.at(-max) ?? -Infinity) + rate.perMs));
        log = withStarts(log, rate, at, 1);
        times.push(at);
        expect(log.length).toBeLessThanOrEqual(65);
      }
      expect(mostWithin(times, rate.perMs)).toBeLessThanOrEqual(max);
    }),
    { numRuns: 40 },
  );
});

describe.for([undefined, 1, 2])('with the crash seed %s', (crashSeed) => {
  test('each key keeps its rate and its order through restarts, and its count expires', async () => {
    const api = limited({ rateLimit: { max: 2, per: '1s' } });
    const run = testJob(api, { crashSeed });
    for (let n = 0; n < 5; n++) {
      for (const key of 'ab') await run.send(api, key).hit(n);
      await run.restart();
    }
    await run.advanceTime('1m');
    for (const key of 'ab') {
      expect(run.output<unknown[]>('output').filter(([of]) => of === key)).toEqual(
        [0, 0, 1000, 1000, 2000].map((time, n) => [key, n, time]),
      );
    }
    expect(run.storedFields).toBe(0);
  });

  test('retries count, and waiting for the limit uses up no attempt', async () => {
    const api = limited({ rateLimit: { max: 1, per: '1m' }, retry: { attempts: 3 } });
    const run = testJob(api, { crashSeed });
    await run.call(api, 'a').hit(0);
    await run.call(api, 'a').hit(-1);
    expect(run.output('output').at(-1)).toEqual(['a', -1, 180_000]);
  });

  test('all keys together keep the job-wide rate', async () => {
    const api = limited({ jobRateLimit: { max: 10, per: '1m' }, rateLimit: { max: 3, per: '1m' } });
    const run = testJob(api, { crashSeed });
    for (let n = 0; n < 40; n++) await run.send(api, n % 5).hit(n);
    await run.advanceTime('1h');
    const hits = run.output<[string, number, number]>('output');
    expect(hits.map(([, n]) => n).sort((a, b) => a - b)).toEqual([...Array(40).keys()]);
    const times = hits.map(([, , time]) => time);
    expect(mostWithin(times, 60_000)).toBeLessThanOrEqual(10);
    // A crash wastes the starts that its worker had reserved.
    if (crashSeed === undefined) expect(Math.max(...times)).toBe(180_000);
  });
});

test('a count outlives the removal of the limit only until it expires', async () => {
  const run = testJob(limited({ rateLimit: { max: 1, per: '1h' } }));
  for (const n of [1, 2]) await run.send(limited({}), 'a').hit(n);
  await run.upgrade(limited({}));
  await run.advanceTime('2h');
  expect([run.output('output').length, run.storedFields]).toEqual([2, 0]);
});

test.for([
  [{ rateLimit: { max: 0, per: '1s' } }, /rateLimit\.max of the actor 'api'/],
  [{ rateLimit: { max: 5 } }, /rateLimit\.per of the actor 'api'/],
  [{ jobRateLimit: { max: 5, duration: 1000 } }, /jobRateLimit of the actor 'api'.*duration/],
  [{ rateLimit: 5 }, /rateLimit of the actor 'api'/],
  [{ whenFull: 'drop' }, /whenFull.*'wait' or 'refuse'/],
  [{ maxWaitingBytes: '1MB' }, /maxWaitingBytes/],
] as const)('the option %j is refused where it is declared', ([options, message]) => {
  expect(() => limited(options)).toThrow(message);
});

test('two workers share a job-wide limit, which outlasts them', async () => {
  const ran: string[] = [];
  const define = () => {
    const api = actor('api', {
      jobRateLimit: { max: 24, per: '1h' },
      handlers: { hit: (ctx) => void ran.push(ctx.key) },
    });
    const free = actor('free', { handlers: { ping: () => 'pong' } });
    return { api, free, app: job('limited', { actors: [api, free], keyGroups: 4 }) };
  };
  const { api, free, app } = define();
  const s = await stage();
  const workers = [await s.start(app), await s.start(define().app)];
  const client = await s.connect(app);
  await until(
    async () => new Set((await client.status()).keyGroups.map(({ worker }) => worker)).size === 2,
    'a spread',
  );
  const everyGroupAnswers = () => Promise.all(Array.from({ length: 30 }, (_, key) => client.call(free, key).ping()));
  await everyGroupAnswers();
  await Promise.all(Array.from({ length: 60 }, (_, key) => client.send(api, key).hit()));
  await until(() => ran.length >= 24, 'the limit to be used');
  for (const worker of workers) await worker.stop();
  await s.start(app);
  for (let round = 0; round < 3; round++) await everyGroupAnswers();
  expect(ran).toHaveLength(24);
});

function limitedRig(options) {
  const starts: number[] = [];
  const subject = actor('subject', { ...options, handlers: { run: () => void starts.push(rig.now) } });
  const rig = new EngineRig(job('limited', { actors: [subject], keyGroups: 1 }));
  let log: RateLog = [];
  Object.assign(rig.engine.setup, {
    async reserveStarts(_operator, rate, wanted) {
      const reservation = reserve(log, rate, wanted, rig.now);
      log = reservation.log ?? log;
      return reservation;
    },
  });
  const pass = async (ms: number) => {
    const end = rig.now + ms;
    for (await rig.settle(); rig.now < end; await rig.settle())
      rig.now = Math.min(end, rig.engine.nextRetryOrTimeout() ?? Infinity);
  };
  return { rig, starts, pass };
}

test('starts that were reserved and not used do not add to a later span', async () => {
  const { rig, starts, pass } = limitedRig({ jobRateLimit: { max: 16, per: '1s' } });
  for (let n = 0; n < 18; n++) rig.send('subject', `k${n}`, 'run');
  await pass(500);
  for (const key of ['k16', 'k17']) rig.send(KEY_ORDERS, key, 'subject', ['erase'], { request: {} });
  await pass(3_600_000);
  starts.length = 0;
  for (let n = 0; n < 30; n++) rig.send('subject', `k${n}`, 'run');
  await pass(500);
  expect(starts).toHaveLength(16);
});

test('the keys of a group that has left use up no starts', async () => {
  const { rig, starts, pass } = limitedRig({ jobRateLimit: { max: 1, per: '1m' } });
  for (let n = 0; n < 100; n++) rig.send('subject', `k${n}`, 'run');
  await pass(1);
  rig.engine.release(new Set([0]));
  rig.engine.host(0, rig.shard.groups[0]!.cursor, rig.shard.groups[0]!.position);
  await pass(3_600_000);
  expect(starts.length).toBeGreaterThan(55);
});

test('a worker that was held up gives its reserved start up, so that it is not close to the next', async () => {
  const { rig, starts, pass } = limitedRig({ jobRateLimit: { max: 1, per: '1s' } });
  for (const key of 'abc') rig.send('subject', key, 'run');
  await pass(10);
  rig.now += 1800;
  await pass(5000);
  expect([starts.length, mostWithin(starts, 1000)]).toEqual([3, 1]);
});
