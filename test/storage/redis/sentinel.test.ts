import { redisStreamSink, redisStreamSource } from 'keyloom';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { handshake } from '../../../src/storage/redis/server-info.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { range, readerOf, writerOf } from '../../connectors/by-hand.js';
import { startRedis, type TestRedis } from '../../support/redis.js';
import { caughtUp, QUICK_SYNC } from '../../support/replication.js';
import { stage, stageOn } from '../../support/running.js';
import { startSentinel } from '../../support/sentinel.js';
import { until } from '../../support/until.js';
import { asManualsUser, refusals, ruleInManual } from './acl-rule.js';
import { openLedger } from './ledger.js';

const set = await startSentinel({ downAfterMs: 120_000 });
afterAll(set.stop);

async function open(address: string): Promise<Servers> {
  const servers = await Servers.open(address);
  onTestFinished(() => servers.close());
  return servers;
}

test('a wrong address is told apart from a wrong name or login', async () => {
  const master = await set.master();
  const replica = set.nodes.find((node) => node !== master)!;
  await expect(open(set.sentinels[0]!.url)).rejects.toThrow('is a Sentinel: give an address such as redis+sentinel://');
  await expect(open(`redis+sentinel://127.0.0.1:${master.port}/main`)).rejects.toThrow('are Redis servers');
  await expect(open(`${set.url}x`)).rejects.toThrow('watch no master of that name');
  await expect(open(`${set.url}?sentinelUsername=a&sentinelPassword=b`)).rejects.toThrow('refuse the login');
  await expect(open(set.url.replace('//', '//a:b@'))).rejects.toThrow('check the user and password');
  await expect(open(replica.url)).rejects.toThrow('is a replica, but a job needs its master');
  await expect(open(`${master.url},127.0.0.1:${replica.port}`)).rejects.toThrow('is no Cluster');
});

test("a server's identity outlasts its first replica, but not a time as a replica itself", async () => {
  const [a, b] = await Promise.all([startRedis({ args: QUICK_SYNC }), startRedis({ args: QUICK_SYNC })]);
  onTestFinished(async () => void (await Promise.all([a.stop(), b.stop()])));
  const identity = async () =>
    (await handshake(a.client().duplicate({ lazyConnect: true, retryStrategy: null }))).identity;
  const followAndLeave = async (replica: TestRedis, master: TestRedis) => {
    await replica.command('REPLICAOF', '127.0.0.1', master.port);
    await caughtUp(master, [replica]);
    await replica.command('REPLICAOF', 'NO', 'ONE');
    return identity();
  };
  const first = await identity();
  expect(await followAndLeave(b, a)).toBe(first);
  expect(new Set([first, await followAndLeave(a, b), await followAndLeave(a, b)]).size).toBe(3);
});

test('a Sentinel that has missed a failover is outvoted by the epoch, even if it is the first', async () => {
  const [old, named] = [await set.master(), set.sentinels[0]!];
  const stray = await startRedis();
  const behind = await startRedis({ sentinel: [`sentinel monitor main 127.0.0.1 ${stray.port} 2`] });
  onTestFinished(async () => void (await Promise.all([behind.stop(), stray.stop()])));
  const before = await open(set.url);
  const master = await set.failover();
  const servers = await open(`redis+sentinel://127.0.0.1:${behind.port},127.0.0.1:${named.port}/main`);
  expect(master).not.toBe(old);
  await until(() => [servers, before].every(({ masters }) => masters[0]!.port === master.port), 'the new master');
});

test('Redis Streams are written and read through Sentinels', async () => {
  const writer = await writerOf(redisStreamSink('out', { redis: set.url, encode: (n: number) => ({ n }) }));
  await writer.write('a', range(0, 10));
  const reader = await readerOf(redisStreamSource('out', { redis: set.url, decode: ({ fields }) => Number(fields.n) }));
  expect((await reader.drain()).records).toEqual(range(0, 10));
});

test('a job waits while min-replicas-to-write is not met, and loses nothing', async () => {
  const s = await stage();
  const ledger = await openLedger(s, 'guarded');
  await ledger.busyDuring(async () => {
    await s.redis.command('CONFIG', 'SET', 'min-replicas-to-write', 1);
    await until(() => s.logged.some((line) => line.includes('NOREPLICAS')), 'the worker to wait');
    await s.redis.command('CONFIG', 'SET', 'min-replicas-to-write', 0);
  });
  await ledger.expectExactBooks();
});

test('the books stay exact when the old master lives on with writes that are lost, and when it dies', async () => {
  for (const sentinel of set.sentinels)
    await sentinel.command('ACL', 'SETUSER', 'keyloom-watcher', ...ruleInManual('keyloom-watcher'));
  const login = '?sentinelUsername=keyloom-watcher&sentinelPassword=PASSWORD';
  const redis = (await asManualsUser(set.url, set.nodes)) + login;
  const ledger = await openLedger(stageOn(set), 'watched', { redis }, 2);
  await ledger.setTimer(1000);
  const underLoss = async () => {
    await set.failover({ losing: ledger.progress });
    await ledger.progress();
    expect(await refusals([...set.nodes, ...set.sentinels])).toEqual([]);
    await set.sentinels[0]!.kill();
    await set.failover({ kill: true });
    await ledger.progress();
  };
  await ledger.busyDuring(underLoss, { durable: true });
  await ledger.expectExactBooks();
  expect(ledger.restores()).toBeGreaterThan(0);

  await ledger.setTimer(3_600_000);
  const master = await set.master();
  await until(() => master.command('ZCARD', `keyloom:${ledger.home}:alarms:delayed`), 'an alarm on the new master');
});
