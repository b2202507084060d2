import { Queue } from 'bullmq';
import { bullmqSource, parseJson, redisStreamSource } from 'keyloom';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { send } from '../../src/cli/commands/messages.js';
import { parseCommandLine } from '../../src/cli/parse.js';
import { recordsOf } from '../../src/connectors/kafka/client/read-batches.js';
import { writeBatch } from '../../src/connectors/kafka/client/write-batch.js';
import { recordDecoder } from '../../src/connectors/kafka/decode.js';
import { sourceSettings } from '../../src/connectors/kafka/source-options.js';
import { bank } from '../http/bank.js';
import { callerOf } from '../http/caller.js';
import { startRedis } from '../support/redis.js';
import { stage } from '../support/running.js';
import { contextOf, readerOf, uniqueName } from './by-hand.js';

const server = await startRedis();
afterAll(server.stop);
const connection = server.client();

const ID = '1290000000000000101';
const JSON_TEXT = `{"id":${ID},"text":"a\\ud83d"}`;
const CHOICES = [
  ['bigint', BigInt(ID)],
  ['text', ID],
  [undefined, Number(ID)],
] as const;

const warningsWith = (bigIntegers: string | undefined) => [
  expect.stringMatching(/'io'.*surrogate pair/),
  ...(bigIntegers ? [] : [expect.stringMatching(/'io'.*1290000000000000101.*bigIntegers/)]),
];

test.each(CHOICES)('a Kafka value with bigIntegers: %s', async (bigIntegers, id) => {
  const record = { key: null, value: Buffer.from(JSON_TEXT), headers: [], timestamp: 0 };
  const batch = await writeBatch([record], { transactionalId: null, producerId: '1', producerEpoch: 0 }, 0, 'none');
  const cursor = (await recordsOf(batch, { topic: 't', partition: 0 }))!;
  cursor.next();
  const settings = sourceSettings({ brokers: ['127.0.0.1:1'], topics: 't', bigIntegers });
  const context = contextOf();
  // Each partition has a decoder of its own.
  for (const decode of [recordDecoder(settings, context), recordDecoder(settings, context)]) {
    expect((await decode(cursor)).value).toEqual({ id, text: 'a\ufffd' });
  }
  expect(context.warnings).toEqual(warningsWith(bigIntegers));
});

test.each(CHOICES)("a BullMQ job's data with bigIntegers: %s", async (bigIntegers, id) => {
  const queue = new Queue(uniqueName(), { connection });
  const job = await queue.add('n', {});
  // As a producer in another language would write it.
  await connection.hset(queue.toKey(job.id!), 'data', JSON_TEXT);
  const reader = await readerOf(bullmqSource(queue.name, { redis: server.url, bigIntegers }));
  expect((await reader.drain()).records).toMatchObject([{ data: { id, text: 'a\ufffd' } }]);
  expect(reader.warnings).toEqual(warningsWith(bigIntegers));
});

test("parseJson keeps the digits in a Redis Stream's entry, or refuses to round them", async () => {
  const stream = uniqueName();
  await connection.xadd(stream, '*', 'json', JSON_TEXT);
  const source = redisStreamSource(stream, {
    redis: server.url,
    decode: ({ fields }) => parseJson(fields.json!, { bigIntegers: 'bigint' }),
  });
  expect((await (await readerOf(source)).drain()).records).toEqual([{ id: BigInt(ID), text: 'a\ufffd' }]);
  expect(() => parseJson(JSON_TEXT)).toThrow(/1290000000000000101 would lose digits: set bigIntegers/);
});

test('HTTP and the command line refuse a big integer, unless told what it becomes', async () => {
  const running = await stage();
  const { app, account, control } = bank({ checkpoint: false });
  onTestFinished(control.release);
  const worker = await running.start(app, { port: 0 });
  const call = async (query: string) =>
    (await callerOf(worker.port).postText(`/v1/call/account/note${query}`, `{"key":${ID},"input":${ID}}`)).body;
  expect((await call('')).error.message).toMatch(/add \?bigIntegers=bigint/);
  expect((await call('?bigIntegers=yes')).error.message).toMatch(/must be bigint or text/);
  await call('?bigIntegers=bigint');
  await call('?bigIntegers=text');
  const sendLine = (...more: string[]) => {
    const { args, flags } = parseCommandLine(send, ['account', ID, 'note', ID, '--redis', running.redis.url, ...more]);
    return send.run(args, flags);
  };
  await expect(sendLine()).rejects.toThrow(/add --big-integers bigint or text\.$/);
  await sendLine('--big-integers', 'bigint');
  const client = await running.connect(app);
  await client.call(account, ID).deposit(1);
  expect((await client.state(account, ID)).recent).toEqual([BigInt(ID), ID, BigInt(ID)]);
});
