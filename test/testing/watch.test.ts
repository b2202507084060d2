import { TimeoutError } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { collect, order, shop } from '../client/watch/order.js';

const has = (wanted: string) => (state: { status: string }) => state.status === wanted;

test.each([undefined, 1, 2])('watch yields each committed change once (crash seed %s)', async (crashSeed) => {
  const run = testJob(shop(), { crashSeed });
  const seen = collect(run.watch(order, 'a'));
  await run.call(order, 'a').set('paid');
  await run.call(order, 'a').expireIn('1h');
  await run.call(order, 'a').issue('1234');
  await run.advanceTime('2h');
  await run.call(order, 'a').close();
  expect(seen.map(({ status, code }) => [status, code])).toEqual([
    ['new', undefined],
    ['paid', undefined],
    ['paid', '1234'],
    ['paid', undefined],
    ['expired', undefined],
    ['new', undefined],
  ]);
});

test('waitFor moves the clock as far as it needs, and no further', async () => {
  const run = testJob(shop());
  await run.call(order, 'a').expireIn('3d');
  await run.call(order, 'b').expireIn('4d');
  expect((await run.waitFor('order', 'a', ({ status }) => status === 'new')).status).toBe('new');
  expect(run.now).toBe(0);
  expect((await run.waitFor(order, 'a', has('expired'))).status).toBe('expired');
  expect(run.now).toBe(3 * 86_400_000);
});

test("the test's later calls come before the clock moves, also between two waits", async () => {
  const run = testJob(shop());
  const paid = run.waitFor(order, 'a', has('paid'), { timeout: '2h' });
  await run.call(order, 'b').expireIn('1h');
  await run.call(order, 'a').expireIn('90m');
  await run.state(order, 'a');
  expect(run.now).toBe(0);
  await run.waitFor(order, 'b', has('expired'));
  await run.send(order, 'a').set('paid');
  expect((await paid).status).toBe('paid');
  expect(run.now).toBe(3_600_000);
});

test("waitFor times out on the job's clock, and fails when nothing can meet its condition", async () => {
  const run = testJob(shop());
  await run.call(order, 'a').expireIn('1h');
  const patient = run.waitFor(order, 'a', has('expired'), { timeout: '1h' });
  await expect(run.waitFor(order, 'a', has('expired'), { timeout: '1m' })).rejects.toThrow('within 60000 ms');
  expect(run.now).toBe(60_000);
  await patient;
  await expect(run.waitFor(order, 'a', has('paid'))).rejects.toThrow(TimeoutError);
  await expect(run.waitFor('cart', 'a', () => true)).rejects.toThrow("'cart'");
  await expect(run.waitFor(order, 'a', () => JSON.parse('{'))).rejects.toThrow(SyntaxError);
  const stop = new AbortController();
  const aborted = run.waitFor(order, 'a', has('paid'), { signal: stop.signal });
  stop.abort('enough');
  await expect(aborted).rejects.toBe('enough');
});
