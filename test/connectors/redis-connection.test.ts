import { execFile } from 'node:child_process';
import { inspect, promisify } from 'node:util';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { SetupError } from '../../src/base/errors.js';
import { bullmqSink } from '../../src/connectors/bullmq/sink.js';
import { bullmqSource } from '../../src/connectors/bullmq/source.js';
import { redisStreamSink } from '../../src/connectors/redis-streams/sink.js';
import { redisStreamSource } from '../../src/connectors/redis-streams/source.js';
import { reservePort } from '../support/ports.js';
import { startProxy } from '../support/proxy.js';
import { startRedis } from '../support/redis.js';
import { until } from '../support/until.js';
import { contextOf, range, readerOf, writerOf } from './by-hand.js';

const server = await startRedis({ args: ['--requirepass', 'right-secret'] });
afterAll(server.stop);
const at = (login: string, port = server.port): string => `redis://${login}127.0.0.1:${port}`;
const admin = server.client();
admin.options.password = 'right-secret';

const connectors = {
  redisStreamSource: (redis: string) => redisStreamSource('q', { redis }),
  redisStreamSink: (redis: string) => redisStreamSink('q', { redis }),
  bullmqSource: (redis: string) => bullmqSource('q', { redis }),
  bullmqSink: (redis: string) => bullmqSink('q', { redis }),
};
type Connector = ReturnType<(typeof connectors)[keyof typeof connectors]>;

const start = (it: Connector) => ('splits' in it ? it.splits(contextOf()) : it.check!(contextOf()));
const open = (it: Connector, context = contextOf()) =>
  'splits' in it ? it.open('q', undefined, context) : it.open(context);

describe.for(Object.entries(connectors))('%s', ([name, connect]) => {
  async function expectRefusal(address: string, message: string): Promise<void> {
    const error = await start(connect(address)).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toMatch(`${name}('q') ${message}`);
    expect(inspect(error, { depth: 10 })).not.toMatch('secret');
  }

  test('gives one clear error for a wrong or missing password, or a wrong database', async () => {
    await expectRefusal(at(':wrong-secret@'), `cannot log in to Redis at ${at('')}`);
    await expectRefusal(at(''), 'cannot log in');
    await expectRefusal(`${at(':right-secret@')}/99`, 'was refused by Redis');
    await expect(open(connect(at(':wrong-secret@')))).rejects.toBeInstanceOf(SetupError);
  });

  test('gives one clear error for keys that it may not use or that hold something else', async () => {
    await admin.acl('SETUSER', 'limited', 'on', '>limited-secret', '+@all', '~other:*');
    await expectRefusal(at('limited:limited-secret@'), 'was refused by Redis');
    await admin.multi().select(1).mset('q', 'text', 'bull:q:meta', 'text').select(0).exec();
    await expectRefusal(`${at(':right-secret@')}/1`, `was refused by Redis at ${at('')}/1: WRONGTYPE`);
  });

  test('gives one clear error for a Redis that is not there at the start', async () => {
    const { port, release } = await reservePort();
    onTestFinished(release);
    await expectRefusal(at(':secret@', port), `cannot reach Redis at ${at('', port)}: connect ECONNREFUSED`);
    expect(() => connect(':secret@host')).toThrow(`The redis option of ${name}('q') is 'host'`);
    expect(() => connect(undefined as never)).toThrow('is missing');
  });

  test('lets the engine wait for a Redis that goes away later, and gives up a silent one when told to', async () => {
    const proxy = await startProxy(server);
    onTestFinished(proxy.stop);
    const connector = connect(at(':right-secret@', proxy.port));
    await start(connector);
    proxy.refuse();
    await expect(start(connector)).rejects.not.toBeInstanceOf(SetupError);
    await expect(open(connector)).rejects.not.toBeInstanceOf(SetupError);
    proxy.stall();
    await expect(open(connector, { ...contextOf(), signal: AbortSignal.timeout(20) })).rejects.toThrow('is closed');
    proxy.resume();
    await (await open(connector)).close();
  });
});

test('all four work on Redis Cluster, given the address of one node', async () => {
  const nodes = await Promise.all(
    [0, 1].map(async () => {
      const bus = await reservePort();
      const node = await startRedis({ args: ['--cluster-enabled', 'yes', '--cluster-port', String(bus.port)] });
      onTestFinished(() => node.stop().then(bus.release));
      return { ...node, bus: bus.port, admin: node.client() };
    }),
  );
  const [known, other] = nodes as [(typeof nodes)[0], (typeof nodes)[0]];
  await known.admin.call('CLUSTER', 'ADDSLOTS', 0);
  await other.admin.call('CLUSTER', 'ADDSLOTSRANGE', 1, 16383);
  await known.admin.call('CLUSTER', 'MEET', '127.0.0.1', other.port, other.bus);
  for (const { admin } of nodes) await until(async () => /state:ok/.test(await admin.cluster('INFO')), 'the cluster');
  const redis = known.url;

  for (const stream of ['plain', 'with:{tag}']) {
    const writer = await writerOf(redisStreamSink(stream, { redis, encode: (n: number) => ({ n }) }));
    await writer.write('a', range(0, 2500));
    const reader = await readerOf(redisStreamSource(stream, { redis, decode: (entry) => Number(entry.fields.n) }));
    expect((await reader.drain()).records).toEqual(range(0, 2500));
    expect((await reader.read()).caughtUp).toBe(true);
  }

  await expect(start(bullmqSink('q', { redis }))).rejects.toThrow("a prefix in braces, such as '{bull}'");
  await (await writerOf(bullmqSink<number>('q', { redis, prefix: '{bull}' }))).write('a', range(0, 100));
  const reader = await readerOf(bullmqSource<number>('q', { redis, prefix: '{bull}' }));
  const { records, position } = await reader.drain();
  expect(records.map((job) => job.data)).toEqual(range(0, 100));
  await reader.checkpointed(position);
  expect(await other.admin.zcard('{bull}:q:completed')).toBe(100);
});

test('BullMQ is loaded only when a queue is opened, and closing leaves nothing that keeps a process alive', async () => {
  const moduleAt = (path: string) => JSON.stringify(new URL(`../../src/connectors/${path}.ts`, import.meta.url).href);
  const script = `
    const loaded = () => Object.keys(require.cache).some((path) => path.includes('/node_modules/bullmq/'));
    (async () => {
      const options = { redis: ${JSON.stringify(at(':right-secret@'))} };
      const source = (await import(${moduleAt('bullmq/source')})).bullmqSource('lazy', options);
      const sink = (await import(${moduleAt('bullmq/sink')})).bullmqSink('lazy', options);
      const before = loaded();
      const context = { job: 'j', id: 'i', instance: 'x', lane: 0, signal: new AbortController().signal };
      const [reader, writer] = [await source.open('', undefined, context), await sink.open(context)];
      await reader.read();
      const pending = reader.read().catch(() => {});
      await Promise.all([reader.close(), writer.close(), pending]);
      console.log(before, loaded());
    })();`;
  const output = await promisify(execFile)(process.execPath, ['--import', 'tsx', '-e', script], { timeout: 60_000 });
  expect(output).toEqual({ stdout: 'false true\n', stderr: '' });
});
