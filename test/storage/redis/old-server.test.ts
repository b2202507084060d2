import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { actor, bullmqSink, connect, job, redisStreamSource, start } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { Servers } from '../../../src/storage/redis/servers.js';
import { contextOf } from '../../connectors/by-hand.js';
import { scratch } from '../../support/scratch.js';

/** A server that answers INFO as a Redis of this version does, refuses all else, and notes what it was asked. */
async function serverOf(version: string, more = ''): Promise<{ redis: string; asked: Set<string> }> {
  const info = `# Server\r\nredis_version:${version}\r\n${more}role:master\r\ncluster_enabled:0\r\n`;
  const asked = new Set<string>();
  const server = createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (request) => {
      for (const [, name] of request.toString().matchAll(/\*\d+\r\n\$\d+\r\n(\w+)/g)) {
        const command = name!.toUpperCase();
        asked.add(command);
        socket.write(command === 'INFO' ? `$${info.length}\r\n${info}\r\n` : `-ERR unknown command '${name}'\r\n`);
      }
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { redis: `redis://127.0.0.1:${(server.address() as AddressInfo).port}`, asked };
}

const app = job('old', { actors: [actor('idle', { handlers: { wait() {} } })] });

test.for<[string, (redis: string) => Promise<unknown>]>([
  ['a worker', (redis) => start(app, { redis, dataDir: scratch() })],
  ['a client', (redis) => connect(app, { redis })],
])('%s refuses Redis 6, and has written nothing to it', async ([, begin]) => {
  const { redis, asked } = await serverOf('6.2.14');
  await expect(begin(redis)).rejects.toMatchObject({
    name: 'SetupError',
    message: `Redis at ${redis} is version 6.2.14, but 7.0 or later is needed.`,
  });
  expect([...asked]).toEqual(['INFO']);
});

test.for<[string, (redis: string) => Promise<unknown>]>([
  ["redisStreamSource('s')", (redis) => redisStreamSource('s', { redis }).splits(contextOf())],
  ["bullmqSink('q')", (redis) => bullmqSink('q', { redis }).check!(contextOf())],
])('%s refuses Redis 6, and has written nothing to it', async ([connector, begin]) => {
  const { redis, asked } = await serverOf('6.2.14');
  await expect(begin(redis)).rejects.toMatchObject({
    name: 'SetupError',
    message: `${connector} cannot start. It needs Redis 7 or later, but ${redis} runs 6.2.14.`,
  });
  expect([...asked]).toEqual(['INFO']);
});

test.for(['7.0.0', '10.0.1'])('Redis %s is new enough', async (version) => {
  const servers = await Servers.open((await serverOf(version)).redis);
  servers.close();
  expect(servers.layout).toBe('standalone');
});

test.for([
  ['Dragonfly', '7.4.0', 'dragonfly_version:df-v1.27.1'],
  ['Kvrocks', '7.0.0', 'kvrocks_version:2.14.0'],
  ['Kvrocks', '4.0.0', 'kvrocks_version:2.9.0'],
])('%s, which passes for Redis %s, is refused by name', async ([name, version, field]) => {
  const { redis, asked } = await serverOf(version!, `${field}\r\n`);
  await expect(start(app, { redis, dataDir: scratch() })).rejects.toMatchObject({
    name: 'SetupError',
    message: expect.stringMatching(`^Redis at ${redis} is ${name}, .*: use Redis or Valkey\\.$`),
  });
  expect([...asked]).toEqual(['INFO']);
});
