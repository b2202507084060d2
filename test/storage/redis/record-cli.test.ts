import { beforeAll, expect, test } from 'vitest';
import { Keys } from '../../../src/storage/redis/keys.js';
import { buildPackage, project } from '../../cli/keyloom.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

beforeAll(buildPackage);

const JOB = `
  import { actor, job } from 'keyloom';
  export default job('idle', { actors: [actor('idler', { handlers: { rest() {} } })], checkpoint: false });`;

test.each([[[]], [['--workers', '1']]])('keyloom run %j fails when the job record breaks a rule', async (flags) => {
  const { redis } = await stage();
  const args = ['run', 'job.mjs', '--redis', redis.url, ...flags];
  const running = project({ 'job.mjs': JOB }).start(args, { KEYLOOM_VERIFY: '1' });
  const { job: record } = new Keys('idle');
  await until(() => redis.command('HGET', record, 'coordinator'), 'a coordinator');
  await redis.command('HSET', record, 'verified', 1);
  expect(await running.ended).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Keyloom broke its invariant "generation-verified"'),
  });
});
