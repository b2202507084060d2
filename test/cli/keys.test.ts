import { beforeAll, expect, test } from 'vitest';
import { keysUpTo, order, place, shop, sortedKeys } from '../client/scan/orders.js';
import { stage } from '../support/running.js';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage, 120_000);

test('keyloom keys lists, filters and limits, without a worker, and says which keys it cannot read', async () => {
  const running = await stage();
  const worker = await running.start(shop(1));
  const client = await running.connect('shop');
  const keys = keysUpTo(120);
  await place(client, [...keys, 'evil\u001b[2J']);
  await client.call(order, 'k7').pay();
  await worker.stop();
  await running.redis.command('HSET', 'keyloom:{shop:0}:table:0:state', 'order:evil\u001b[2J', 'nonsense');
  const { run } = project({});
  const list = (...words: string[]) => run(['keys', 'order', ...words], { KEYLOOM_REDIS: running.redis.url });

  const [cut, whole, paid, none, damaged, misspelt] = await Promise.all([
    list('--prefix', 'k'),
    list('--prefix', 'k', '--limit', '0', '--json'),
    list('--prefix', 'k', '--where', 'status=paid'),
    list('--prefix', '*', '--json'),
    list('--prefix', 'evil'),
    list('--where', 'paid'),
  ]);
  expect([cut.code, cut.stdout.trim().split('\n').length]).toEqual([0, 100]);
  expect(cut.stderr).toContain('raise --limit');
  expect(sortedKeys(JSON.parse(whole.stdout))).toEqual(keys.sort());
  expect(paid.stdout).toBe("k7  { status: 'paid', total: { cents: 7 }, brief: 0, lines: [], seats: Map(0) {} }\n");
  expect(JSON.parse(none.stdout)).toEqual([]);
  expect(damaged).toMatchObject({ code: 3, stdout: expect.stringContaining('is damaged') });
  expect(damaged.stdout).not.toContain('\u001b');
  expect(misspelt).toMatchObject({ code: 2, stderr: expect.stringContaining('as in status=paid') });
});
