import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { metric } from '../support/metrics.js';
import { stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { Fleet } from '../support/workers.js';
import app, { counter } from './counter-job.js';

async function counters(workers: number, lease?: number) {
  const s = await stage();
  const job = new URL('./counter-job.ts', import.meta.url);
  const fleet = new Fleet({ job, redis: s.redis.url, checkpoints: s.checkpoints, lease });
  await fleet.add(workers);
  await until(
    async () =>
      (await Promise.all(fleet.workers.map((worker) => metric(worker, 'keyloom_key_groups')))).every(
        (groups) => groups === 12 / workers,
      ),
    'an even spread',
  );
  const trace = join(scratch(), 'trace');
  const begun = () => (existsSync(trace) ? readFileSync(trace, 'utf8').trim().split('\n').map(Number) : []);
  const byPid = (pid: number) => fleet.workers.find(({ child }) => child.pid === pid)!;
  const client = await s.connect('counters');
  return { s, fleet, client, trace, begun, byPid, letGo: () => writeFileSync(`${trace}.go`, '') };
}

test('every write of a worker that was paused past its lease is refused', async () => {
  const { client, trace, begun, byPid, letGo } = await counters(2, 1000);
  await client.send(counter, 'k').addHeld(trace);
  const stale = byPid((await until(() => begun()[0], 'the handler')) as number);
  stale.pause();
  letGo();
  expect(await client.call(counter, 'k').add()).toBe(2);
  expect(await client.call(counter, 'k').add()).toBe(3);
  // On waking, its handler finishes and it tries to commit n = 1.
  stale.resume();
  await until(() => stale.log.includes('no longer holds its leases'), 'the refusal');
  await until(async () => (await metric(stale, 'keyloom_key_groups')) === 6, 'it to join again');
  expect(await client.call(counter, 'k').add()).toBe(4);
});

test("a timer's effects commit once when its worker is killed before the callback, and the next one during it", async () => {
  const { client, trace, begun, byPid, letGo, fleet } = await counters(2, 1000);
  const first = await client.call(counter, 'k').owner();
  await client.call(counter, 'k').addLater({ trace, after: 500 });
  await fleet.replace(byPid(first));
  const second = await until(() => begun().find((pid) => pid !== first), 'the callback');
  await byPid(second as number).kill();
  letGo();
  await until(async () => (await client.state(counter, 'k')).n > 0, 'the timer');
  expect(await client.call(counter, 'k').add()).toBe(2);
});

test('a handler that is busy on the CPU for 10 s runs once, and nobody loses a lease', async () => {
  const { client, trace, begun, fleet } = await counters(2);
  expect(await client.call(counter, 'k', { timeout: '100s' }).compute({ ms: 10_000, trace })).toBe(1);
  expect(begun()).toHaveLength(1);
  expect(fleet.log).not.toContain('joins the job again');
});

test('SIGTERM hands the groups over without waiting for the lease, fails no call, and leaves no handle open', async () => {
  const { client, fleet } = await counters(2, 3_600_000);
  const keys = Array.from({ length: 40 }, (_, key) => key);
  const addToAll = () => Promise.all(keys.map((key) => client.call(counter, key).add()));
  await addToAll();
  const [exitCode] = await Promise.all([fleet.workers[0]!.terminate(), addToAll().then(addToAll)]);
  expect(exitCode).toBe(0);
  expect(await addToAll()).toEqual(keys.map(() => 4));
  expect(await fleet.workers[0]!.terminate()).toBe(0);
});

test('starting over right after a crash says when the lease of the killed worker ends', async () => {
  const { s, client, fleet } = await counters(1, 3_600_000);
  await client.call(counter, 'k').add();
  await fleet.workers[0]!.kill();
  await expect(s.start(app, { fresh: true })).rejects.toThrow(/if they were killed, try again in 35\d\d s/);
});

test('a worker that is stopped during a handler, after which Redis goes away, still exits', async () => {
  const { s, client, trace, begun, fleet, letGo } = await counters(1, 1000);
  await client.send(counter, 'k').addHeld(trace);
  await until(() => begun().length > 0, 'the handler');
  const dump = await s.redis.dump();
  await client.send(counter, 'other', { durable: true }).add();
  const exited = fleet.workers[0]!.terminate();
  await s.redis.kill();
  expect(await exited).toBe(0);
  letGo();
  await s.redis.restart({ data: dump });
  await fleet.add();
  expect(await client.call(counter, 'k', { idempotencyKey: 'after' }).add()).toBe(2);
});
