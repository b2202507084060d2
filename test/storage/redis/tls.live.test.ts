import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { redisStreamSink, redisStreamSource } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import type { RedisAddress } from '../../../src/storage/redis/address.js';
import { Keys } from '../../../src/storage/redis/keys.js';
import { Link } from '../../../src/storage/redis/link.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { Heartbeat } from '../../../src/worker/membership/heartbeat.js';
import { launch, ROOT } from '../../cli/keyloom.js';
import { readerOf, writerOf } from '../../connectors/by-hand.js';
import { makeCertificates } from '../../support/certificates.js';
import { startCluster } from '../../support/cluster.js';
import { startRedis, type TestRedis } from '../../support/redis.js';
import { stageOn } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { startSentinel } from '../../support/sentinel.js';
import { until } from '../../support/until.js';
import { asManualsUser } from './acl-rule.js';
import { openLedger } from './ledger.js';

const tls = await makeCertificates(scratch());
const pem = { ca: readFileSync(tls.ca), cert: readFileSync(tls.cert, 'utf8'), key: readFileSync(tls.key) };
const bare = (url: string): string => url.split('?')[0]!;

async function open(address: RedisAddress): Promise<Servers> {
  const servers = await Servers.open(address);
  onTestFinished(() => servers.close());
  return servers;
}

interface Layout {
  url: string;
  nodes: readonly TestRedis[];
  /** Leaves the key on another server process, and returns that. */
  disturb(key: string): Promise<TestRedis>;
  stop(): Promise<void>;
}

const layouts: Record<string, () => Promise<Layout>> = {
  async standalone() {
    const redis = await startRedis({
      tls,
      persist: true,
      args: ['--user', 'keyloom', 'on', '>PASSWORD', '~*', '+@all'],
    });
    return { url: redis.url, stop: redis.stop, nodes: [], disturb: () => redis.restart().then(() => redis) };
  },
  async Sentinel() {
    const set = await startSentinel({ tls });
    return { ...set, disturb: () => set.failover() };
  },
  async Cluster() {
    const cluster = await startCluster({ tls, masters: 2, replicas: 1 });
    return { ...cluster, disturb: (key) => cluster.failover(key) };
  },
};

test.for(Object.entries(layouts))('%s: every part works with client certificates and a login', async ([, start]) => {
  const layout = await start();
  onTestFinished(layout.stop);
  const url = await asManualsUser(layout.url, layout.nodes);
  const redis = { url: bare(url), tls: pem };
  const ledger = await openLedger(stageOn(layout), 'secure', { redis });
  const master = await ledger.busyDuring(() => ledger.progress().then(() => layout.disturb(ledger.home)), {
    durable: true,
  });
  await ledger.expectExactBooks();
  await ledger.setTimer(3_600_000);
  await until(() => master.command('ZCARD', `keyloom:${ledger.home}:alarms:delayed`), 'an alarm');

  // In the slot of the job, and apart from its keys.
  const keys = new Keys('beating', 'secure:0}:{beating');
  await master.command('HSET', `${keys.shard}:sessions`, 'session', 0);
  const heartbeat = new Heartbeat(await open(redis), keys, 600, 0, (error) => expect.unreachable(String(error)));
  onTestFinished(() => heartbeat.close());
  heartbeat.guard('session');
  await until(async () => Number(await master.command('HGET', `${keys.shard}:sessions`, 'session')), 'a renewal');

  await (await writerOf(redisStreamSink('out', { redis: layout.url }))).write('a', [{ n: '1' }]);
  const reader = await readerOf(redisStreamSource('out', { redis: layout.url, decode: ({ fields }) => fields.n }));
  expect((await reader.drain()).records).toEqual(['1']);
});

test('the command line takes the certificates from the address in a variable', async () => {
  const set = await startSentinel({ tls, sentinels: 1 });
  onTestFinished(set.stop);
  await openLedger(stageOn(set), 'listed');
  const main = ['--import', './scripts/from-source.js', 'src/cli/main.ts'];
  const { ended } = launch(process.execPath, [...main, 'dead-letters', 'listed', '--json'], ROOT, {
    KEYLOOM_REDIS: set.url,
  });
  const { code, stdout } = await ended;
  expect([code, JSON.parse(stdout)]).toEqual([0, []]);
});

test('an unknown authority, a wrong name and a missing client certificate are each refused', async () => {
  const named = await makeCertificates(scratch(), 'DNS:redis.test');
  const redis = await startRedis({ tls: named });
  onTestFinished(redis.stop);
  const url = bare(redis.url);
  await expect(open(url)).rejects.toThrow(/^Cannot reach Redis at rediss:.*certificate/);
  await expect(open(redis.url)).rejects.toThrow("does not match certificate's altnames");
  await expect(open(`${url}?ca=${named.ca}&servername=redis.test`)).rejects.toThrow(/certificate required|TLS/);
  await expect(open(url.replace('rediss', 'redis'))).rejects.toThrow('rediss');
  expect((await open(`${redis.url}&servername=redis.test`)).layout).toBe('standalone');
});

test('renewed certificate files are used without a restart, and may be gone meanwhile', async () => {
  const [first, second] = [await makeCertificates(scratch()), await makeCertificates(scratch())];
  const redis = await startRedis({ tls: first });
  onTestFinished(redis.stop);
  const closing = new AbortController();
  onTestFinished(() => closing.abort());
  const servers = await open(redis.url);
  const ping = () => new Link({ servers, keys: new Keys('any'), signal: closing.signal }).call((link) => link.ping());
  rmSync(first.key);
  expect(await ping()).toBe('PONG');
  for (const name of ['ca', 'cert', 'key'] as const) copyFileSync(second[name], first[name]);
  await redis.restart();
  expect(await ping()).toBe('PONG');
});
