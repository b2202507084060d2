import { once } from 'node:events';
import { connect } from 'node:net';
import { bullmqSink, bullmqSource, redisStreamSink, redisStreamSource } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../support/redis.js';
import { readerOf, writerOf } from './by-hand.js';

test("idle connectors outlast Redis's timeout for idle clients", async () => {
  const server = await startRedis({ args: ['--timeout', '3'] });
  onTestFinished(server.stop);
  const redis = server.url;
  const readers = [
    await readerOf<unknown>(redisStreamSource('stream', { redis })),
    await readerOf<unknown>(bullmqSource('queue', { redis })),
  ];
  const writers = [
    await writerOf(redisStreamSink<object>('stream', { redis })),
    await writerOf(bullmqSink<object>('queue', { redis })),
  ];
  // The second read of an empty queue waits on a connection of its own.
  for (const reader of [...readers, ...readers]) await reader.read();

  await once(connect(server.port, '127.0.0.1').resume(), 'close');
  for (const writer of writers) await writer.write('1', [{ n: 1 }]);
  for (const reader of readers) expect((await reader.drain()).records).toHaveLength(1);
});
