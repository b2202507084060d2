import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { Queue } from 'bullmq';
import { bullmqSource, connect, type RedisAddress, redisStreamSource } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { isSetupError } from '../../../src/base/errors.js';
import { keepSecret, keepToken, redact } from '../../../src/base/log/secrets.js';
import { Address } from '../../../src/storage/redis/address.js';
import { Keys } from '../../../src/storage/redis/keys.js';
import { Link } from '../../../src/storage/redis/link.js';
import { RENEW_EVERY_MS } from '../../../src/storage/redis/login.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { Heartbeat } from '../../../src/worker/membership/heartbeat.js';
import { contextOf, readerOf } from '../../connectors/by-hand.js';
import { startCluster } from '../../support/cluster.js';
import type { TestRedis } from '../../support/redis.js';
import { stage, stageOn } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { startSentinel } from '../../support/sentinel.js';
import { until } from '../../support/until.js';
import { openLedger } from './ledger.js';

/** Stands in for a service with tokens that expire. Each token is a user of its own, so that Redis tells who uses which. */
async function tokensOn(servers: readonly TestRedis[]) {
  const onAll = (...words: [string, ...string[]]) => Promise.all(servers.map((server) => server.command(...words)));
  const folder = scratch();
  const [usernameFile, passwordFile] = [join(folder, 'user'), join(folder, 'token')];
  let number = 0;
  const credentials = () => ({ username: `user-${number}`, password: `opaque-${number}-value` });
  const issue = async (): Promise<void> => {
    await onAll('ACL', 'SETUSER', `user-${number + 1}`, 'on', `>opaque-${number + 1}-value`, '~*', '+@all');
    number++;
    writeFileSync(usernameFile, credentials().username);
    writeFileSync(passwordFile, `${credentials().password}\n`);
  };
  await issue();
  const connectionsOf = async (user: number): Promise<string[]> =>
    (await onAll('CLIENT', 'LIST'))
      .flatMap((list) => String(list).split('\n'))
      .filter((line) => line.includes(` user=user-${user} `));
  return {
    credentials,
    usernameFile,
    passwordFile,
    issue,
    /** Ends the token before the newest, which closes its connections. */
    expire: () => onAll('ACL', 'DELUSER', `user-${number - 1}`),
    withOlder: () => connectionsOf(number - 1),
    withNewest: () => connectionsOf(number),
  };
}

/** Makes the minute between two looks for new credentials a short one. */
function hurryRenewals(): void {
  const { setInterval: real } = globalThis;
  const spy = vi.spyOn(globalThis, 'setInterval');
  spy.mockImplementation((work, ms) => real(work, ms === RENEW_EVERY_MS ? 100 : ms));
  onTestFinished(() => spy.mockRestore());
}

async function stopped<T extends { stop(): Promise<void> }>(starting: Promise<T>): Promise<T> {
  const servers = await starting;
  onTestFinished(servers.stop);
  return servers;
}

test('a job on a Cluster goes on through tokens that expire, given by a function', async () => {
  const s = stageOn(await stopped(startCluster()));
  const tokens = await tokensOn(s.redis.nodes);
  const ledger = await openLedger(s, 'rotated', { redis: { url: s.redis.url, credentials: tokens.credentials } });
  await ledger.setTimer(10);
  await ledger.busyDuring(async () => {
    await tokens.issue();
    await tokens.expire();
    await ledger.setTimer(10);
    await until(async () => (await tokens.withNewest()).some((line) => line.includes('cmd=bzpopmin')), 'the alarms');
  });
  await ledger.expectExactBooks();
  expect(s.logged.join('\n')).not.toContain('opaque');
});

test('Sentinels and their master are reached with the tokens in files', async () => {
  const s = stageOn(await stopped(startSentinel({ sentinels: 1 })));
  const [tokens, watchers] = [await tokensOn(s.redis.nodes), await tokensOn(s.redis.sentinels)];
  const files = `usernameFile=${tokens.usernameFile}&passwordFile=${tokens.passwordFile}&sentinelUsernameFile=${watchers.usernameFile}&sentinelPasswordFile=${watchers.passwordFile}`;
  const ledger = await openLedger(s, 'rotated', { redis: `${s.redis.url}?${files}` });
  for (const each of [tokens, watchers]) await each.issue().then(each.expire);
  await ledger.busyDuring(ledger.progress);
  await until(async () => (await watchers.withNewest()).length > 0, 'a new login to the Sentinel');
  await ledger.expectExactBooks();
});

test('open connections log in with the next token before theirs expires, and none is lost', async () => {
  hurryRenewals();
  const s = await stage();
  const tokens = await tokensOn([s.redis]);
  const redis = { url: s.redis.url, credentials: async () => tokens.credentials() };
  const ledger = await openLedger(s, 'renewed', { redis });
  await ledger.setTimer(10);
  const queue = new Queue('jobs', { connection: s.redis.client() });
  onTestFinished(() => queue.close());
  const readers = [await readerOf(redisStreamSource('s', { redis })), await readerOf(bullmqSource('jobs', { redis }))];
  for (const reader of readers) await reader.drain();

  await tokens.issue();
  await until(async () => {
    // A blocking read ends soon, and the login that waits behind it goes on.
    for (const line of await tokens.withOlder()) await s.redis.command('CLIENT', 'UNBLOCK', /id=(\d+)/.exec(line)![1]!);
    return (await tokens.withOlder()).length === 0;
  }, 'all connections to have the new token');
  await tokens.expire();
  await s.redis.command('XADD', 's', '*', 'n', '1');
  await queue.add('job', {});
  for (const reader of readers) await until(async () => (await reader.read()).records.length === 1, 'a record');
  await ledger.busyDuring(ledger.progress);
  await ledger.expectExactBooks();
});

test("a connector's connections to a Cluster log in again too", async () => {
  hurryRenewals();
  const cluster = await stopped(startCluster());
  const tokens = await tokensOn(cluster.nodes);
  const reader = await readerOf(
    redisStreamSource('s', { redis: { url: cluster.url, credentials: tokens.credentials } }),
  );
  await reader.drain();
  await tokens.issue();
  await until(async () => (await tokens.withOlder()).length === 0, 'all connections to have the new token');
  await tokens.expire();
  await (await cluster.masterOf('s')).command('XADD', 's', '*', 'n', '1');
  await until(async () => (await reader.read()).records.length === 1, 'the record');
});

test('the heartbeat thread renews a session with the next token', async () => {
  hurryRenewals();
  const { redis } = await stage();
  const tokens = await tokensOn([redis]);
  const [servers, keys] = [
    await Servers.open({ url: redis.url, credentials: tokens.credentials }),
    new Keys('beating'),
  ];
  const heartbeat = new Heartbeat(servers, keys, 600, 0, (error) => expect.unreachable(String(error)));
  onTestFinished(() => heartbeat.close());
  heartbeat.guard('session');
  const sessions = `${keys.shard}:sessions`;
  for (let round = 0; round < 2; round++) {
    await tokens.issue().then(tokens.expire);
    await redis.command('HSET', sessions, 'session', 0);
    await until(async () => Number(await redis.command('HGET', sessions, 'session')), 'a renewal');
  }
});

test('a link that is logged out goes on, and while there is no good token it says why', async () => {
  const { redis } = await stage();
  const tokens = await tokensOn([redis]);
  let credentials = tokens.credentials;
  const servers = await Servers.open({ url: redis.url, credentials: () => credentials() });
  const [closing, troubles] = [new AbortController(), [] as unknown[]];
  onTestFinished(() => closing.abort());
  const link = new Link({
    servers,
    keys: new Keys('j'),
    signal: closing.signal,
    onTrouble: (why) => troubles.push(why),
  });
  await link.call((connection) => connection.acl('SETUSER', 'default', 'off'));
  await link.call((connection) => connection.reset());
  await link.call((connection) => connection.acl('SETUSER', 'user-1', 'resetpass', '>opaque-later'));

  credentials = () => expect.unreachable('no token today');
  await link.call((connection) => connection.reset());
  const pinging = link.call((connection) => connection.ping());
  await until(
    () => troubles.some((why) => /WRONGPASS.*function failed.*no token today/.test(String(why))),
    'the reason',
  );
  credentials = () => ({ username: 'user-1', password: 'opaque-later' });
  expect(await pinging).toBe('PONG');
});

test('a connector whose login has worked waits for a better token, and one whose never has is refused', async () => {
  const s = await stage();
  const tokens = await tokensOn([s.redis]);
  let given = tokens.credentials();
  const open = () => redisStreamSource('s', { redis: { url: s.redis.url, credentials: () => given } });
  const source = open();
  const [split] = await source.splits(contextOf());
  given = { ...given, password: 'expired' };
  const failureOf = (work: Promise<unknown>) => work.catch((error: Error) => [isSetupError(error), error.message]);
  expect(await failureOf(source.open(split!, undefined, contextOf()))).toEqual([
    false,
    expect.stringMatching('log in'),
  ]);
  expect(await failureOf(open().splits(contextOf()))).toEqual([true, expect.stringMatching('cannot log in')]);
});

test('while the function throws or hangs, or the file is gone, the last password serves', async () => {
  const passwordFile = join(scratch(), 'token');
  writeFileSync(passwordFile, 'first\r\n');
  let next = (): string | Promise<string> => 'first';
  const byFunction = new Address({ url: 'redis://app@a', credentials: () => next() }).login;
  const byFile = new Address(`redis://app@a?passwordFile=${passwordFile}`).login;
  const expectFirst = async (login: typeof byFile): Promise<void> => {
    await login.refresh();
    expect(login.current).toEqual({ username: 'app', password: 'first' });
  };
  await expectFirst(byFile);
  rmSync(passwordFile);
  await expectFirst(byFile);
  await expectFirst(byFunction);
  next = () => Promise.reject(new Error('the identity service is down'));
  await expectFirst(byFunction);
  expect(byFunction.explain('WRONGPASS')).toBe(
    'WRONGPASS (the credentials function failed: the identity service is down)',
  );
  next = () => new Promise(() => {});
  await expectFirst(byFunction);
});

test.for<[string, (url: string) => RedisAddress]>([
  ["the password's file cannot be read (ENOENT)", (url) => `${url}?passwordFile=/no/such/opaque`],
  [
    'failed: no role, token=***',
    (url) => ({ url, credentials: () => Promise.reject(new Error('no role, token=opaque')) }),
  ],
  ['must give a password as text', (url) => ({ url, credentials: () => ({ token: 'opaque' }) as never })],
  ['check the user and password', (url) => ({ url, credentials: () => ({ username: 'app', password: 'opaque' }) })],
])('a start without good credentials says: %s', async ([advice, addressOf]) => {
  const { redis } = await stage();
  const error = await connect('any', { redis: addressOf(redis.url) }).catch((thrown: unknown) => thrown);
  expect(error).toMatchObject({ name: 'SetupError', message: expect.stringContaining(advice) });
  expect(inspect(error)).not.toContain('opaque');
});

test('tokens are hidden in logs and in printed objects, and do not push lasting secrets out', async () => {
  const { redis } = await stage();
  const tokens = await tokensOn([redis]);
  const servers = await Servers.open({ url: redis.url, credentials: tokens.credentials });
  servers.close();
  expect(inspect(servers, { depth: 10 })).not.toContain('opaque');
  expect(redact('sent opaque-1-value')).toBe('sent ***');
  keepSecret('a lasting secret');
  for (let count = 0; count < 2000; count++) keepToken(`token number ${count}`);
  expect(redact('a lasting secret, token number 1999')).toBe('***, ***');
});
