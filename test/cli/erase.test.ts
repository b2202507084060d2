import { beforeAll, expect, test } from 'vitest';
import { bank } from '../http/bank.js';
import { stage } from '../support/running.js';
import { searchFolder } from '../support/search.js';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

test('keyloom erase asks first, and then erases the keys from Redis and the checkpoints', async () => {
  const { redis, start, connect, checkpoints } = await stage();
  const { app, account } = bank();
  await start(app);
  const client = await connect(app);
  await Promise.all(['alice', 'bob', 'carol'].map((key) => client.call(account, key, { durable: true }).deposit(5)));
  const erase = (...words: string[]) => project({}).run(['erase', ...words, '--redis', redis.url]);

  expect(await erase('alice')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(
      "deletes all that the job 'bank' holds under the key 'alice'. To go ahead, add --yes.",
    ),
  });
  expect((await client.inspect('account', 'alice')).found).toBe(true);
  expect(await erase('alice', 'bob', '--only', 'account', '--purge-checkpoints', '--yes')).toMatchObject({
    code: 0,
    stdout: 'Erased 2 keys in account.\n',
  });
  const kept = ['alice', 'bob', 'carol'].filter((key) => searchFolder(checkpoints, key).length > 0);
  expect(kept).toEqual(['carol']);
});
