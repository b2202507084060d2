import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { isRunning } from './processes.js';
import { startProxy } from './proxy.js';
import { startRedis } from './redis.js';
import { startSentinel } from './sentinel.js';
import { tether } from './tether.js';
import { until } from './until.js';

test.for([true, false])('Redis comes back with the data that a test asks for (persist: %s)', async (persist) => {
  const redis = await startRedis({ persist });
  onTestFinished(redis.stop);
  const client = redis.client();
  await client.set('k', 'dumped');
  const dump = await redis.dump();
  await client.set('k', 'later');

  await redis.restart({ data: 'keep' });
  expect(await client.get('k')).toBe(persist ? 'later' : 'dumped');
  await redis.restart({ data: 'empty' });
  expect(await client.get('k')).toBeNull();
  await redis.restart({ data: dump });
  expect(await client.get('k')).toBe('dumped');
});

test('the proxy loses a reply but not its request, and a stall loses nothing', async () => {
  const redis = await startRedis();
  const proxy = await startProxy(redis);
  const client = new Redis(proxy.url).on('error', () => {});
  onTestFinished(async () => {
    client.disconnect();
    await proxy.stop();
    await redis.stop();
  });
  await client.ping();

  const lost = proxy.cutBeforeReply('incr');
  expect(await client.incr('resent')).toBe(2);
  await lost;

  proxy.stall();
  const held = client.incr('held');
  expect(await redis.client().get('held')).toBeNull();
  proxy.resume();
  expect(await held).toBe(1);
});

test('a Redis and its folder do not outlive a test process that is killed', async () => {
  const script = `
    const { startRedis } = await import(${JSON.stringify(new URL('./redis.ts', import.meta.url).href)});
    const { pid, dir } = await startRedis();
    console.log(JSON.stringify({ pid, dir }));`;
  const child = tether(spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '-e', script]));
  const { pid, dir } = JSON.parse(String((await once(child.stdout, 'data'))[0]));
  expect(isRunning(pid)).toBe(true);
  child.kill('SIGKILL');
  await until(() => !isRunning(pid) && !existsSync(dir), 'the server and its folder to go');
});

test('a failover under Sentinel happens once, however late its orders arrive', async () => {
  const set = await startSentinel({ downAfterMs: 120_000 });
  onTestFinished(set.stop);
  const old = await set.master();
  for (const sentinel of set.sentinels) {
    const { command } = sentinel;
    const isLate = (action: unknown) => action === 'FAILOVER' || sentinel !== set.sentinels[0];
    sentinel.command = (name, ...args) => sleep(isLate(args[0]) ? 1300 : 0).then(() => command(name, ...args));
  }
  expect(await set.failover()).not.toBe(old);
});
