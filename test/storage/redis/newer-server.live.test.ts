import { writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { stderrLogger } from '../../../src/base/log/log.js';
import { privateRedis } from '../../../src/storage/private-redis/private-redis.js';
import { newerServer } from '../../support/newer-servers.js';
import { infoField } from '../../support/replication.js';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';

test('the tests of this project run on the server that it is named after', async () => {
  const { redis } = await stage();
  expect(await infoField(redis, `${process.env.KEYLOOM_TEST_SERVER}_version`)).toMatch(/^8\./);
});

test('the private Redis starts where the locale is one that the machine lacks', async () => {
  const bin = scratch();
  const command = (await newerServer(process.env.KEYLOOM_TEST_SERVER!)).map((word) => `'${word}'`).join(' ');
  writeFileSync(join(bin, 'redis-server'), `#!/bin/sh\nexec ${command} "$@"\n`, { mode: 0o755 });
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('PATH', `${bin}${delimiter}${process.env.PATH}`);
  vi.stubEnv('LC_ALL', 'xx_XX.UTF-8');
  const { url, release } = await privateRedis(scratch(), stderrLogger);
  await release();
  expect(url).toMatch(/^redis:/);
});
