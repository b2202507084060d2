import { beforeAll, expect, test } from 'vitest';
import { order, shop } from '../client/watch/order.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

test('keyloom watch prints states until it is stopped, or waits for one', async () => {
  const s = await stage();
  await s.start(shop());
  const call = (await s.connect('shop')).call(order, 'a');
  const { start } = project({});
  const watch = (...flags: string[]) => start(['watch', 'order', 'a', ...flags], { KEYLOOM_REDIS: s.redis.url });
  const [all, outcome] = [watch(), watch('--until', 'status=paid|failed', '--json')];
  const [late, wrong] = [watch('--until', 'status=lost', '--timeout', '1s'), watch('--until', 'status')];
  await until(() => all.output.stdout.includes("status: 'new'"), 'the first state');
  await call.set('\u001b[2J\n');
  await call.set('paid');
  expect(await outcome.ended).toMatchObject({ code: 0, stdout: '{"status":"paid","notes":[],"items":{}}\n' });
  expect(await late.ended).toMatchObject({ code: 3, stdout: '', stderr: expect.stringContaining('within 1000 ms') });
  expect(await wrong.ended).toMatchObject({ code: 2, stderr: expect.stringContaining('as in status=paid') });

  await until(() => all.output.stdout.includes("'paid'"), 'the last state');
  all.ctrlC();
  const { code, stdout } = await all.ended;
  expect(code).toBe(0);
  expect(stdout.trimEnd().split('\n')).toHaveLength(3);
  expect(stdout).not.toContain('\u001b');
  expect(await s.redis.client().keys('*:watch*')).toEqual([]);
});
