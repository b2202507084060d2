import { appendFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { actor, connect, job, start, value } from 'keyloom';
import { expect, test } from 'vitest';
import { privateRedis } from '../../../src/storage/private-redis/private-redis.js';
import { scratch } from '../../support/scratch.js';

function dataFolder() {
  const dataDir = scratch();
  const warnings: string[] = [];
  const log = { info() {}, error() {}, warn: (message: string) => void warnings.push(message) };
  const files = join(dataDir, 'redis', 'appendonlydir');
  return {
    dataDir,
    log,
    warnings,
    pathOf: (kind: 'incr' | 'base' | 'manifest') =>
      join(files, readdirSync(files).find((name) => name.includes(kind))!),
    /** Starts the private Redis, and stops it after `use`. */
    async run<T>(use: (redis: Redis) => Promise<T>): Promise<T> {
      const { url, release } = await privateRedis(dataDir, log);
      const redis = new Redis(url);
      return use(redis).finally(() => {
        redis.disconnect();
        return release();
      });
    },
  };
}

const zeroEnd = (path: string, bytes: number): void => {
  const content = readFileSync(path);
  writeFileSync(path, content.fill(0, content.length - bytes));
};

const TWO_WRITES = "redis.call('SET', 'b', 'second') redis.call('SET', 'c', 'third')";

test.for<[string, (path: string) => void, (string | null)[]]>([
  [
    'zeros after its last command',
    (path) => appendFileSync(path, Buffer.alloc(4096)),
    ['first', 'second', 'third', 'last one'],
  ],
  [
    'other bytes after it',
    (path) => appendFileSync(path, 'not a command\r\n'),
    ['first', 'second', 'third', 'last one'],
  ],
  ['zeros in place of the end of a value', (path) => zeroEnd(path, 5), ['first', 'second', 'third', null]],
  ['zeros from the middle of a script on', (path) => zeroEnd(path, 56), ['first', null, null, null]],
])('an append-only file with %s is cut back to whole writes, which is said once', async ([, damage, left]) => {
  const { run, pathOf, warnings, dataDir } = dataFolder();
  await run((redis) => Promise.all([redis.set('a', 'first'), redis.eval(TWO_WRITES, 0), redis.set('d', 'last one')]));
  damage(pathOf('incr'));
  const damaged = readFileSync(pathOf('incr'));
  expect(await run((redis) => redis.set('e', 'later').then(() => redis.mget('a', 'b', 'c', 'd')))).toEqual(left);
  expect(await run((redis) => redis.mget('a', 'b', 'c', 'd', 'e'))).toEqual([...left, 'later']);
  expect(warnings).toEqual([expect.stringMatching(/^The private Redis has repaired its append-only file.*damaged\.$/)]);
  expect(
    readFileSync(pathOf('incr').replace(join(dataDir, 'redis', 'appendonlydir'), join(dataDir, 'redis', 'damaged'))),
  ).toEqual(damaged);
});

test.for<[string, (pathOf: ReturnType<typeof dataFolder>['pathOf']) => void]>([
  ['a base of zeros', (pathOf) => writeFileSync(pathOf('base'), Buffer.alloc(100))],
  ['a base that ends in zeros', (pathOf) => zeroEnd(pathOf('base'), 20)],
  ['a manifest of zeros', (pathOf) => writeFileSync(pathOf('manifest'), Buffer.alloc(88))],
  ['an empty manifest', (pathOf) => writeFileSync(pathOf('manifest'), '')],
  ['a file that is gone', (pathOf) => rmSync(pathOf('incr'))],
])('with %s it starts empty, and says so', async ([, damage]) => {
  const { run, pathOf, warnings } = dataFolder();
  await run((redis) => redis.set('a', 'first'));
  damage(pathOf);
  expect(await run((redis) => redis.dbsize())).toBe(0);
  expect(warnings).toEqual([expect.stringContaining('could not read its files, and has started empty')]);
});

test('a job whose writes a power cut has zeroed goes on from its checkpoint', async () => {
  const { dataDir, log, pathOf, warnings } = dataFolder();
  const counter = actor('counter', {
    state: { count: value(0) },
    handlers: { add: (ctx) => ctx.state.count.update((count) => count + 1) },
  });
  const app = job('power-cut', { actors: [counter], keyGroups: 2, checkpoint: { every: 100 } });
  const addOne = async (): Promise<number> => {
    const worker = await start(app, { dataDir, log });
    const client = await connect(app, { dataDir });
    const count = await client.call(counter, 'k', { durable: true }).add();
    await client.close();
    await worker.stop();
    return count;
  };
  expect(await addOne()).toBe(1);
  zeroEnd(pathOf('incr'), readFileSync(pathOf('incr')).length - 100);
  expect(await addOne()).toBe(2);
  expect(warnings[0]).toContain('has repaired its append-only file');
});
