import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { Redis } from 'ioredis';
import { count, job, redisStreamSource, tumbling } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Keys } from '../../../src/storage/redis/keys.js';
import { Link } from '../../../src/storage/redis/link.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { contextOf } from '../../connectors/by-hand.js';
import { heldScripts } from '../../support/held-scripts.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const MIB = 2 ** 20;

async function linkTo(url: string) {
  const servers = await Servers.open(url);
  const closing = new AbortController();
  onTestFinished(() => closing.abort());
  const troubles: (string | undefined)[] = [];
  const onTrouble = (reason: string | undefined): void => void troubles.push(reason);
  const link = new Link({ servers, keys: new Keys('job'), signal: closing.signal, onTrouble });
  return {
    servers,
    troubles,
    send: (bytes: number) => link.run('read-capabilities', { unlessCode: ' '.repeat(bytes) }),
  };
}

test.for([
  ['a worker', (url: string) => Servers.open(url).then(({ layout }) => layout), 'standalone'],
  ['a connector', (redis: string) => redisStreamSource('s', { redis }).splits(contextOf()), ['s']],
] as const)("%s that starts during someone else's long script waits for it", async ([, begin, expected]) => {
  const { redis } = await stage({ args: ['--busy-reply-threshold', '10'] });
  const script = redis.command('EVAL', 'while true do end', 0).catch(() => {});
  await until(() => redis.command('PING').then(() => false, Boolean), 'Redis to be busy');
  const asked = vi.spyOn(Redis.prototype, 'info');
  onTestFinished(() => asked.mockRestore());
  const starting = begin(redis.url).catch((error: unknown) => error);
  await until(() => asked.mock.settledResults[0]?.type === 'rejected', 'the start to be turned away');
  await redis.command('SCRIPT', 'KILL');
  await script;
  expect(await starting).toEqual(expected);
});

test.for([
  ['proto-max-bulk-len', MIB + 1],
  ['proto-max-bulk-len', 20 * MIB],
  ['client-query-buffer-limit', 2 * MIB],
] as const)('a low %s is named, and a request of %i bytes goes through once it is raised', async ([setting, bytes]) => {
  const { redis } = await stage({ args: [`--${setting}`, '1mb'] });
  const { send, troubles } = await linkTo(redis.url);
  const sending = send(bytes).catch((error: unknown) => error);
  await Promise.race([sending, until(() => troubles.length > 0, 'a warning')]);
  expect(troubles[0]).toContain(setting);
  await redis.command('CONFIG', 'SET', setting, '512mb');
  expect(await sending).not.toBeInstanceOf(Error);
});

test('a large request gets through a line on which it takes longer than Redis may be silent', async () => {
  const { redis } = await stage();
  const BYTES_PER_MS = 4096;
  const line = createServer((client) => {
    const server = connect(redis.port, '127.0.0.1');
    server.on('error', () => {}).pipe(client);
    client.on('error', () => {}).on('close', () => server.destroy());
    client.on('data', (chunk) => {
      server.write(chunk);
      client.pause();
      setTimeout(() => client.resume(), chunk.length / BYTES_PER_MS);
    });
  });
  await once(line.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void line.close());
  const { servers, send } = await linkTo(`redis://127.0.0.1:${(line.address() as AddressInfo).port}`);
  // Otherwise the first sending would be followed by a second, with the script's text.
  await send(1);
  const options = { ...servers.optionsFor(''), socketTimeout: 700 };
  vi.spyOn(servers, 'optionsFor').mockReturnValue(options);
  await redis.command('CLIENT', 'KILL', 'TYPE', 'normal');
  let answer: unknown;
  send(4 * MIB).then(
    (reply) => {
      answer = reply;
    },
    () => {},
  );
  await until(() => answer, 'the answer');
  expect(answer).toEqual({ code: '', sessions: [] });
});

test('the scripts that start and watch a job of many steps and key groups take them a part at a time', async () => {
  const s = await stage();
  const { done } = heldScripts();
  const app = job('wide', { keyGroups: 256, checkpoint: false });
  const keyed = app
    .source('in', redisStreamSource('in', { redis: s.redis.url }), { eventTime: { of: (entry) => entry.timestamp } })
    .keyBy((entry) => entry.id);
  for (let step = 0; step < 30; step++) keyed.window(tumbling('1h')).aggregate(`step-${step}`, count());
  await s.redis.command('XADD', 'in', '*', 'a', '1');
  await s.start(app, { shards: 1 });
  const reads = () =>
    done.filter(({ name }) => name === 'fetch-indexes').map(({ args }) => (args.requests as []).length);
  await until(() => reads().reduce((sum, length) => sum + length, 0) >= 256 * 30, 'all indexes to be read');
  expect(Math.max(...reads())).toBeLessThanOrEqual(4096);

  const inventory = `${new Keys('wide').shard}:inventory`;
  const fill = `for n = 1, 4500 do redis.call('SET', KEYS[1] .. n, '') redis.call('SADD', KEYS[1], KEYS[1] .. n) end`;
  await s.redis.command('EVAL', fill, 1, inventory);
  await s.redis.command('CONFIG', 'SET', 'slowlog-log-slower-than', 0, 'slowlog-max-len', 100_000);
  const audits = () => done.filter(({ name, args }) => name === 'survey' && args.withAudit).length;
  const before = audits();
  await until(() => audits() > before + 1, 'an audit');
  const commands = (await s.redis.command<[number, number, number, string[]][]>('SLOWLOG', 'GET', -1)).map((e) => e[3]);
  expect(commands.filter(([, key]) => key === inventory).map(([name]) => name)).not.toContain('SMEMBERS');
  await s.redis.command('DEL', `${inventory}7`);
  await until(() => s.logged.some((line) => line.includes('lacks data')), 'the loss to be noticed');
});
