import { readdirSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { actor, connect } from 'keyloom';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { buildPackage, project } from '../../cli/keyloom.js';
import { startRedis } from '../../support/redis.js';
import { until } from '../../support/until.js';

beforeAll(buildPackage);

const JOB = `
import { actor, job, list, map, value } from 'keyloom';
const box = actor('box', {
  state: { held: value(), log: list(), byNumber: map() },
  handlers: {
    put(ctx, held) {
      ctx.state.held.set(held);
      ctx.state.log.add(ctx.state.log.size());
      ctx.state.byNumber.set(7, 'seven');
      return ctx.state.log.size();
    },
  },
});
export default job('boxes', { actors: [box], keyGroups: Number(process.env.GROUPS ?? 4) });
`;
const box = actor('box', { handlers: { put: (_, _held: unknown): number => 0 } });

it('takes, lists, verifies, exports, stops and runs from savepoints', async () => {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const env = { KEYLOOM_REDIS: redis.url };
  const { dir, start, run } = project({ 'job.mjs': JOB });
  const running = start(['run', 'job.mjs', '--workers', '2'], env);
  await running.workerPids(2);
  const client = await connect('boxes', { redis: redis.url });
  onTestFinished(() => client.close());
  const held = { big: 2n ** 70n, set: new Set([1]), map: new Map([['a', new Date(0)]]), bytes: Buffer.from('hi') };
  await client.call(box, 'a\u001b[2J').put({ ...held, never: new Date(Number.NaN) });

  const taken = await run(['savepoint', '--name', 'one', '--to', 'copy', '--json'], env);
  expect(JSON.parse(taken.stdout)).toMatchObject({ name: 'one', location: join(dir, 'copy'), stopped: false });
  const [occupied, bare, twice] = await Promise.all([
    run(['stop', '--savepoint', '--to', 'copy'], env),
    run(['stop'], env),
    run(['savepoint', '--name', 'one'], env),
  ]);
  expect(occupied).toMatchObject({ code: 1, stderr: expect.stringMatching(/savepoint at .*copy already/) });
  expect(bare).toMatchObject({ code: 2, stderr: expect.stringMatching(/needs --savepoint/) });
  expect(twice).toMatchObject({ code: 1, stderr: expect.stringMatching(/^[^\n]*one of that name[^\n]*\n$/) });

  const stopped = await run(['stop', '--savepoint', '--name', 'two'], env);
  const location = join(dir, '.keyloom/checkpoints/boxes/savepoints/two');
  expect(stopped).toMatchObject({ code: 0, stdout: `${location}\n` });
  expect(await running.ended).toMatchObject({ code: 0, stderr: expect.stringContaining(`--from ${location}`) });

  truncateSync(join(dir, '.keyloom/checkpoints/boxes/savepoints/one/data', readdirSync(join(dir, 'copy/data'))[0]!), 3);
  const [again, listed, verified, whole, ofCopy, ofCheckpoint] = await Promise.all([
    run(['run', 'job.mjs'], env),
    run(['snapshots', 'boxes']),
    run(['snapshots', 'verify', '--job', 'boxes', '--json']),
    run(['snapshots', 'verify', './copy']),
    run(['snapshots', 'export', './copy']),
    run(['snapshots', 'export', '--job', 'boxes']),
  ]);
  expect(again).toMatchObject({ code: 1, stderr: expect.stringContaining(`--from ${location}`) });
  expect(listed.stdout).toMatch(/^KIND .*\n(checkpoint .*\n)+savepoint +one .*\nsavepoint +two .*\n$/);
  expect([verified.code, whole.code]).toEqual([1, 0]);
  expect(JSON.parse(verified.stdout).filter((row: { error?: string }) => row.error)).toEqual([
    expect.objectContaining({ name: 'one', error: expect.stringMatching(/has 3 bytes instead of/) }),
  ]);
  expect(ofCheckpoint.stdout).toBe(ofCopy.stdout);
  expect(ofCopy.stdout).not.toContain('\u001b');
  expect(JSON.parse(ofCopy.stdout)).toEqual({
    type: 'state',
    operator: 'box',
    key: 'a\u001b[2J',
    state: {
      held: {
        big: String(2n ** 70n),
        set: [1],
        map: { a: '1970-01-01T00:00:00.000Z' },
        bytes: 'aGk=',
        never: 'Invalid Date',
      },
      log: [0],
      byNumber: [[7, 'seven']],
    },
  });

  const next = start(['run', 'job.mjs', '--from', location], { ...env, GROUPS: '9' });
  const size = await until(
    () => client.call(box, 'a\u001b[2J', { idempotencyKey: 'x' }).put(1),
    'the job to run again',
  );
  expect(size).toBe(2);
  await client.stopWithSavepoint();
  expect(await next.ended).toMatchObject({ code: 0, stderr: expect.stringContaining('from 4 key groups to 9') });
});
