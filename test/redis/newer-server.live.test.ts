import { expect, test } from 'vitest';
import { infoField } from '../support/replication.js';
import { stage } from '../support/running.js';

test('the tests of this project run on the server that it is named after', async () => {
  const { redis } = await stage();
  expect(await infoField(redis, `${process.env.KEYLOOM_TEST_SERVER}_version`)).toMatch(/^8\./);
});
