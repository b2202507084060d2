import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import type { ConnectionSettings } from '../../src/storage/redis/address.js';
import { HeartbeatConnection } from '../../src/worker/membership/heartbeat-connection.js';
import { startRedis } from '../support/redis.js';

const SET = "redis.call('SET', KEYS[1], ARGV[1]) return ARGV[1]";

function connectionTo(port: number, access: Partial<ConnectionSettings> = {}, timeoutMs = 60_000): HeartbeatConnection {
  const master = { host: '127.0.0.1', port, username: undefined, password: undefined, db: 0, ...access };
  const connection = new HeartbeatConnection(master, timeoutMs);
  onTestFinished(() => connection.close());
  return connection;
}

async function redisForTest() {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  return redis;
}

test('scripts run in order in the chosen database, whatever their arguments and replies hold', async () => {
  const redis = await redisForTest();
  const connection = connectionTo(redis.port, { db: 3 });
  // It is too long to arrive in one piece, and its lines look like errors.
  const awkward = Buffer.from('\r\n-ERR \xff'.repeat(100_000), 'latin1');
  await Promise.all([
    connection.eval(SET, ['é'], ['first']),
    connection.eval('return nil', [], []),
    connection.eval('return 1', [], []),
    connection.eval(SET, ['é'], [awkward]),
  ]);
  const client = redis.client();
  await client.select(3);
  expect((await client.getBuffer('é'))?.equals(awkward)).toBe(true);
  expect(connection.isClosed).toBe(false);
});

test('a password that Redis does not need is ignored, but nothing runs after a wrong one', async () => {
  const redis = await redisForTest();
  await connectionTo(redis.port, { password: 'needless' }).eval(SET, ['key'], ['first']);
  await redis.command('ACL', 'SETUSER', 'ann', 'on', '>right', '~*', '+@all');
  const refused = connectionTo(redis.port, { username: 'ann', password: 'wrong' });
  await refused.eval(SET, ['key'], ['second']);
  expect(refused.isClosed).toBe(true);
  expect(await redis.command('GET', 'key')).toBe('first');
});

test('a server that never answers is given up, though further scripts are sent', async () => {
  const silent = createServer((socket) => socket.on('error', () => {}).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void silent.close());
  const connection = connectionTo((silent.address() as AddressInfo).port, {}, 200);
  const renewing = setInterval(() => connection.eval('return 1', [], []), 10);
  onTestFinished(() => clearInterval(renewing));
  await connection.eval('return 1', [], []);
  expect(connection.isClosed).toBe(true);
});
