import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { stderrLogger } from '../../../src/base/log/log.js';
import { findPrivateRedis, type PrivateRedis, privateRedis } from '../../../src/storage/private-redis/private-redis.js';
import { bundle } from '../../support/bundle.js';
import { isRunning, parentOf } from '../../support/processes.js';
import { scratch } from '../../support/scratch.js';
import { tether } from '../../support/tether.js';
import { until } from '../../support/until.js';

async function hold(dataDir: string): Promise<PrivateRedis> {
  const held = await privateRedis(dataDir, stderrLogger);
  onTestFinished(held.release);
  return held;
}

async function holdInAnotherProcess(dataDir: string) {
  const [script] = await bundle([new URL('./hold.ts', import.meta.url)]);
  const child = tether(spawn(process.execPath, [script!, dataDir], { detached: true }));
  const url = String((await once(child.stdout, 'data'))[0]).trim();
  return { child, url };
}

async function ask<T>(url: string, question: (redis: Redis) => Promise<T>): Promise<T> {
  const redis = new Redis(url, { retryStrategy: () => null }).on('error', () => {});
  return question(redis).finally(() => redis.disconnect());
}

const get = (url: string, key: string) => ask(url, (redis) => redis.get(key));
const set = (url: string, key: string, value: string) => ask(url, (redis) => redis.set(key, value));
const serverPid = async (url: string) => Number(/process_id:(\d+)/.exec(await ask(url, (redis) => redis.info()))![1]);

test('is durable, prompt, and private to its user', async () => {
  const dataDir = scratch();
  const { url } = await hold(dataDir);
  const settings = { appendonly: 'yes', hz: '100', 'maxmemory-policy': 'noeviction', bind: '127.0.0.1' };
  for (const [name, value] of Object.entries(settings)) {
    expect(Object.entries(await ask(url, (redis) => redis.config('GET', name) as Promise<object>)).flat()).toContain(
      value,
    );
  }
  await expect(get(`redis://${new URL(url).host}`, 'k')).rejects.toThrow();
  const folder = join(dataDir, 'redis');
  for (const name of ['.', ...readdirSync(folder)]) expect(statSync(join(folder, name)).mode & 0o077, name).toBe(0);
});

test('stops with its last user, and returns with its data at the same address', async () => {
  const dataDir = scratch();
  expect(await findPrivateRedis(dataDir)).toBeUndefined();
  const [first, second] = [await hold(dataDir), await hold(dataDir)];
  const pid = await serverPid(first.url);
  await first.release();
  await set(second.url, 'k', 'kept');
  expect(await findPrivateRedis(dataDir)).toBe(second.url);
  await second.release();
  expect(isRunning(pid)).toBe(false);
  expect(await findPrivateRedis(dataDir)).toBeUndefined();

  const again = await hold(dataDir);
  expect(again.url).toBe(first.url);
  expect(await get(again.url, 'k')).toBe('kept');
});

test('users that start at once share one server, on a new folder and on a used one', async () => {
  const dataDir = scratch();
  for (let round = 0; round < 2; round++) {
    const users = await Promise.all([1, 2, 3, 4].map(() => hold(dataDir)));
    const counts = await Promise.all(users.map(({ url }) => ask(url, (redis) => redis.incr('users'))));
    expect(counts.sort()).toEqual([1, 2, 3, 4].map((count) => count + 4 * round));
    await Promise.all(users.map((user) => user.release()));
  }
});

test('a user that arrives as the last one leaves gets a working server', async () => {
  const dataDir = scratch();
  let user = await hold(dataDir);
  for (let round = 1; round <= 4; round++) {
    [, user] = await Promise.all([user.release(), hold(dataDir)]);
    expect(await ask(user.url, (redis) => redis.incr('rounds'))).toBe(round);
  }
});

test('outlives the user that started it, but not the last, though both are killed', async () => {
  const dataDir = scratch();
  const starter = await holdInAnotherProcess(dataDir);
  const joiner = await holdInAnotherProcess(dataDir);
  const pid = await serverPid(starter.url);
  const supervisor = parentOf(pid);
  starter.child.kill('SIGKILL');
  await once(starter.child, 'close');
  expect(await findPrivateRedis(dataDir)).toBe(joiner.url);
  expect(await serverPid(joiner.url)).toBe(pid);
  joiner.child.kill('SIGKILL');
  await until(() => !isRunning(pid) && !isRunning(supervisor), 'Redis and its supervisor to end');
});

test('Ctrl-C leaves it running until its users have handed over', async () => {
  const dataDir = scratch();
  const { child } = await holdInAnotherProcess(dataDir);
  process.kill(-child.pid!, 'SIGINT');
  expect(await once(child, 'exit')).toEqual([0, null]);
  expect(await get((await hold(dataDir)).url, 'handed-over')).toBe('yes');
});

test.for(['server', 'supervisor'])('comes back with its data when the %s is killed', async (victim) => {
  const { url, release } = await hold(scratch());
  await set(url, 'k', 'kept');
  const pid = await serverPid(url);
  process.kill(victim === 'server' ? pid : parentOf(pid), 'SIGKILL');
  await until(() => !isRunning(pid), 'the old server to end');
  expect(await until(() => get(url, 'k'), 'a new server')).toBe('kept');
  const next = await serverPid(url);
  await release();
  expect(isRunning(next)).toBe(false);
});

test('ends when its supervisor and its users are killed together', async () => {
  const { child, url } = await holdInAnotherProcess(scratch());
  const pid = await serverPid(url);
  child.kill('SIGSTOP');
  process.kill(parentOf(pid), 'SIGKILL');
  child.kill('SIGKILL');
  await until(() => !isRunning(pid), 'Redis to end');
});

test('works in a folder with a long and odd path', async () => {
  const dataDir = join(scratch(), 'a "quoted" $name? é'.repeat(8), 'x'.repeat(150));
  const { url } = await hold(dataDir);
  expect(await set(url, 'k', 'v')).toBe('OK');
  expect(await findPrivateRedis(dataDir)).toBe(url);
});

test('moves when its port is taken, and a copy of its folder gets an address of its own', async () => {
  const [dataDir, copy] = [scratch(), scratch()];
  const first = await hold(dataDir);
  await set(first.url, 'k', 'kept');
  await first.release();
  cpSync(dataDir, copy, { recursive: true });
  expect(new URL((await hold(copy)).url).password).not.toBe(new URL(first.url).password);

  const squatter = createServer().listen(Number(new URL(first.url).port), '127.0.0.1');
  onTestFinished(() => void squatter.close());
  await once(squatter, 'listening');
  expect(await get((await hold(dataDir)).url, 'k')).toBe('kept');
});

test('says why it cannot start', async () => {
  const dataDir = scratch();
  await (await hold(dataDir)).release();
  const files = join(dataDir, 'redis', 'appendonlydir');
  // Sound files of a later Redis, which must not be taken for damaged ones.
  writeFileSync(join(files, readdirSync(files).find((name) => name.includes('base'))!), 'REDIS0099');
  const damaged = await hold(dataDir).catch((error) => error);
  expect(damaged).toBeInstanceOf(SetupError);
  expect(damaged.message).toMatch(/could not start: .*reading the .*base\.rdb.*redis\.log\)\.$/);

  writeFileSync(join(dataDir, 'file'), '');
  await expect(hold(join(dataDir, 'file'))).rejects.toThrow(/^The private Redis in .+ could not start: /);
});
