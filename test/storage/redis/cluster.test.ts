import { afterAll, expect, onTestFinished, test } from 'vitest';
import { Keys } from '../../../src/storage/redis/keys.js';
import { Fenced, Link } from '../../../src/storage/redis/link.js';
import { listJobs } from '../../../src/storage/redis/list-jobs.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { slotOf } from '../../../src/storage/redis/slots.js';
import { Heartbeat } from '../../../src/worker/membership/heartbeat.js';
import { startCluster } from '../../support/cluster.js';
import { reservePort } from '../../support/ports.js';
import { startRedis } from '../../support/redis.js';
import { caughtUp } from '../../support/replication.js';
import { stageOn } from '../../support/running.js';
import { until } from '../../support/until.js';
import { asManualsUser, refusals } from './acl-rule.js';
import { openLedger } from './ledger.js';

const cluster = await startCluster({ replicas: 1, nodeTimeoutMs: 120_000 });
afterAll(cluster.stop);

async function open(address = cluster.url): Promise<Servers> {
  const servers = await Servers.open(address);
  onTestFinished(() => servers.close());
  return servers;
}

function linkTo(servers: Servers, keys: Keys, server?: string): Link & { troubles: unknown[] } {
  const closing = new AbortController();
  onTestFinished(() => closing.abort());
  const troubles: unknown[] = [];
  const onTrouble = (reason: unknown): void => void troubles.push(reason);
  return Object.assign(new Link({ servers, keys, signal: closing.signal, server, onTrouble }), { troubles });
}

async function setEverywhere(setting: string, value: string, usual: string): Promise<void> {
  const set = (to: string) => Promise.all(cluster.nodes.map((node) => node.command('CONFIG', 'SET', setting, to)));
  onTestFinished(async () => void (await set(usual)));
  await set(value);
}

test('slots are computed as Redis does', async () => {
  const keys = ['', 'plain', 'keyloom:{a:0}:job', '{}{a}', 'a{{b}}c', '{a', 'a}{b}', '{größe}', '😀'];
  const slots = await Promise.all(keys.map((key) => cluster.nodes[0]!.command('CLUSTER', 'KEYSLOT', key)));
  expect(keys.map(slotOf)).toEqual(slots);
});

test('shards are dealt evenly to the masters, alike from any node', async () => {
  const [servers, others] = await Promise.all([open(), open(cluster.nodes[5]!.url)]);
  for (const job of ['a', 'bank', 'orders']) {
    const tags = await servers.tagsFor(job, 7);
    expect([tags[0], new Set(tags).size]).toEqual([`${job}:0`, 7]);
    expect(await others.tagsFor(job)).toEqual(tags.slice(0, 3));
    const masters = await Promise.all(tags.map((tag) => cluster.masterOf(`{${tag}}`)));
    const shares = [...new Set(masters)].map((master) => masters.filter((other) => other === master).length);
    expect(shares).toEqual([3, 2, 2]);
  }
});

test('one live seed is enough, and the endpoints that nodes prefer are followed', async () => {
  const dead = await reservePort();
  onTestFinished(dead.release);
  const address = cluster.url.replace('//', `//127.0.0.1:${dead.port},`);
  const hosts = async () => (await open(address)).masters.map(({ host }) => host).join();
  await setEverywhere('cluster-preferred-endpoint-type', 'unknown-endpoint', 'ip');
  expect((await open(cluster.url.replace('127.0.0.1', 'localhost'))).masters[1]!.host).toBe('localhost');
  await setEverywhere('cluster-preferred-endpoint-type', 'hostname', 'ip');
  expect(await hosts()).toBe('127.0.0.1,127.0.0.1,127.0.0.1');
  await setEverywhere('cluster-announce-hostname', 'localhost', '');
  await until(async () => (await hosts()).includes('localhost'), 'a hostname');
});

test('a start is refused if any master may evict, or the Cluster is not formed', async () => {
  const master = (await cluster.masters())[2]!;
  await master.command('CONFIG', 'SET', 'maxmemory', '1gb', 'maxmemory-policy', 'allkeys-lru');
  await expect(open()).rejects.toThrow(`has a master, 127.0.0.1:${master.port}, that may evict the job's state`);
  await master.command('CONFIG', 'SET', 'maxmemory', '0', 'maxmemory-policy', 'noeviction');

  const bus = await reservePort();
  const lone = await startRedis({ args: ['--cluster-enabled', 'yes', '--cluster-port', String(bus.port)] });
  onTestFinished(() => lone.stop().then(bus.release));
  await expect(open(lone.url)).rejects.toThrow('create the Cluster first');
});

test('no script runs while its slot is half moved, and only an unpinned link follows the slot', async () => {
  const [servers, keys] = [await open(), new Keys('halves')];
  const source = await cluster.masterOf(keys.job);
  const free = linkTo(servers, keys);
  await free.call((redis) => redis.hset(keys.job, 'any', 1));
  const pinned = linkTo(servers, keys, free.server);
  const renew = (link: Link) => link.run('renew', { session: 'nobody', leaseMs: 1 }).catch((error) => error);
  const outcomes: unknown[] = [];
  await cluster.moveSlot(keys.job, {
    async midway() {
      // The one key that scripts are given is still here, so Redis would run them.
      expect(await source.command('EXISTS', keys.job)).toBe(1);
      for (const [at, link] of [free, pinned].entries()) {
        void renew(link).then((outcome) => outcomes.push([at, outcome]));
        await until(() => link.troubles.includes('a slot of the job is moving') || outcomes.length, 'the link to wait');
      }
      expect(outcomes).toEqual([]);
    },
  });
  await until(() => outcomes.length === 2, 'both outcomes');
  expect(outcomes.sort()).toEqual([
    [0, true],
    [1, expect.any(Fenced)],
  ]);
});

test('a link leaves a silent master that has been replaced, also if that was the only seed', async () => {
  const keys = new Keys('silence');
  const old = await cluster.masterOf(keys.job);
  const link = linkTo(await open(old.url), keys);
  const idle = await link.call(async (redis) => redis);
  const heir = await caughtUp(old, cluster.nodes);
  process.kill(old.pid, 'SIGSTOP');
  onTestFinished(async () => {
    process.kill(old.pid, 'SIGCONT');
    await cluster.settled();
  });
  await heir.command('CLUSTER', 'FAILOVER', 'TAKEOVER');
  await until(() => idle.status === 'end', 'the connection to be dropped');
  await link.call((redis) => redis.set(keys.job, 'written'));
  expect(await heir.command('GETDEL', keys.job)).toBe('written');
});

test('the heartbeat thread waits out a moving slot, and renews each session on the master of its time', async () => {
  const [servers, keys] = [await open(), new Keys('beating')];
  const sessions = `${keys.shard}:sessions`;
  const heartbeat = new Heartbeat(servers, keys, 600, 0, (error) => expect.unreachable(String(error)));
  onTestFinished(() => heartbeat.close());
  const source = await cluster.masterOf(keys.job);
  await source.command('HSET', keys.job, 'any', 1);
  await source.command('CONFIG', 'RESETSTAT');
  heartbeat.guard('earlier');
  const wasRefused = async () => (await source.command<string>('INFO', 'errorstats')).includes('TRYAGAIN');
  for (const session of ['first', 'second']) {
    const master = await cluster.moveSlot(keys.job, { midway: () => until(wasRefused, 'a refused renewal') });
    await linkTo(servers, keys).call((redis) => redis.hset(sessions, session, 0));
    heartbeat.guard(session);
    const renewed = await until(async () => Number(await master.command('HGET', sessions, session)), 'a renewal');
    expect(renewed).toBeGreaterThan(0);
  }
});

test('the books stay exact, with no restore, while every shard moves to another master key by key', async () => {
  const s = stageOn(cluster);
  const redis = await asManualsUser(cluster.url, cluster.nodes);
  const ledger = await openLedger(s, 'moving', { redis }, 2);
  const servers = await open(redis);
  const shards = (await servers.tagsFor('moving')).map((tag) => `keyloom:{${tag}}:job`);
  await ledger.busyDuring(ledger.progress);
  for (const master of await cluster.masters()) {
    const records = await master.command<string[]>('KEYS', 'keyloom:{moving:*}:job');
    expect(records).toEqual([expect.toBeOneOf(shards)]);
  }
  await ledger.setTimer(500);
  await ledger.busyDuring(async () => {
    for (const shard of shards) {
      const source = await cluster.masterOf(shard);
      const waits = async () => /errorstat_(TRYAGAIN|ASK):count=\d\d/.test(await source.command('INFO', 'errorstats'));
      await source.command('CONFIG', 'RESETSTAT');
      await cluster.moveSlot(shard, { midway: () => until(waits, 'the workers to wait') });
      await ledger.progress();
    }
  });
  await ledger.expectExactBooks();
  expect(ledger.restores()).toBe(0);
  expect(await listJobs(servers, new AbortController().signal)).toContain('moving');

  await ledger.setTimer(3_600_000);
  const home = await cluster.masterOf(ledger.home);
  await until(() => home.command('ZCARD', `keyloom:${ledger.home}:alarms:delayed`), 'an alarm on the new master');
  expect(await refusals(cluster.nodes)).toEqual([]);
});

test('the books stay exact through a graceful failover, one that loses writes, and the death of the seed', async () => {
  const s = stageOn(cluster);
  const shards = (await (await open()).tagsFor('failing')).map((tag) => `{${tag}}`);
  const seed = await cluster.masterOf(shards[0]!);
  const ledger = await openLedger(s, 'failing', { redis: seed.url }, 2);
  await ledger.busyDuring(async () => {
    await ledger.progress();
    await cluster.failover(shards[1]!);
    await ledger.progress();
  });
  expect(ledger.restores()).toBe(0);

  const underLoss = async () => {
    await cluster.failover(shards[2]!, { losing: ledger.progress });
    await ledger.progress();
    await cluster.failover(shards[0]!, { losing: ledger.progress, kill: true });
    await ledger.progress();
  };
  await ledger.busyDuring(underLoss, { durable: true });
  await ledger.expectExactBooks();
  expect(ledger.restores()).toBeGreaterThanOrEqual(2);
  await seed.restart();
});
