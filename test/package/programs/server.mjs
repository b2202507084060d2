// Uses Keyloom inside a process of the user's, in the way that its argument names, and prints what is left afterwards.
import assert from 'node:assert/strict';
import { EventEmitter, once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Agent, get } from 'node:http';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import * as keyloom from 'keyloom';

const { actor, connect, fileSink, fileSource, job, start, value } = keyloom;
const { REDIS: redis, NOBODY: nobody, BUCKET: bucket, JOB: name } = process.env;
const checkpoints = 'checkpoints';

const clock = actor('clock', {
  state: { rings: value(0) },
  handlers: {
    wind(ctx, after) {
      ctx.timers.set(after, { after });
    },
    hang: (ctx) => once(ctx.signal, 'abort').then(() => {}),
  },
  onTimer(ctx) {
    ctx.state.rings.update((rings) => rings + 1);
  },
});
const clocks = (options) => job(name, { actors: [clock], ...options });

/** Leaves an alarm pending, after another has rung. */
async function useClock(client) {
  await client.call(clock, 'a', { durable: true }).wind('1h');
  await client.call(clock, 'a').wind('50ms');
  while ((await client.state(clock, 'a')).rings === 0) await sleep(20);
}

const USES = {
  async 'the private Redis, alarms and a port'() {
    const worker = await start(clocks(), { port: 0 });
    const client = await connect(name);
    await useClock(client);
    await client.status();
    // It keeps its connection, so the worker has to end that.
    const agent = new Agent({ keepAlive: true });
    for (const path of ['/', '/metrics', '/v1/status']) {
      const [response] = await once(get({ host: '127.0.0.1', port: worker.port, path, agent }), 'response');
      assert.equal(response.statusCode, 200);
      await once(response.resume(), 'end');
    }
    await client.close();
    await worker.stop();
  },

  async 'checkpoints in S3, and a client that outlasts the worker'() {
    const worker = await start(clocks(), { redis, checkpoints: `s3://${bucket}/${name}` });
    const client = await connect(name, { redis });
    await useClock(client);
    await worker.stop();
    await client.close();
  },

  async 'stops straight after starts'() {
    for (let round = 0; round < 3; round++) await (await start(clocks(), { redis, checkpoints, port: 0 })).stop();
  },

  async 'a call and a handler that are still pending'() {
    const worker = await start(clocks(), { redis, checkpoints });
    const client = await connect(name, { redis });
    const calling = client.call(clock, 'a', { timeout: '1h' }).hang();
    const refused = assert.rejects(calling);
    await client.call(clock, 'b').wind('1h');
    await worker.stop({ timeout: '1s' });
    await client.close();
    await refused;
  },

  async 'a Redis that has stopped answering'() {
    const worker = await start(clocks(), { redis, checkpoints });
    const client = await connect(name, { redis });
    await useClock(client);
    process.kill(Number(process.env.REDIS_PID), 'SIGSTOP');
    await assert.rejects(client.call(clock, 'a', { timeout: '300ms' }).wind('1h'));
    await Promise.all([worker.stop({ timeout: '1s' }), client.close()]);
  },

  async 'files, Redis Streams and BullMQ as connectors'() {
    writeFileSync('in.jsonl', '{"n":"1"}\n');
    const app = job(name, { checkpoint: { every: '200ms' } });
    const end = new EventEmitter();
    const numbers = app.source('file', fileSource('in.jsonl', { follow: true }));
    numbers.sink('to-stream', keyloom.redisStreamSink(name, { redis }));
    numbers.sink('to-files', fileSink(`s3://${bucket}/${name}`));
    app
      .source('stream', keyloom.redisStreamSource(name, { redis }))
      .sink('to-queue', keyloom.bullmqSink(name, { redis }));
    app
      .source('queue', keyloom.bullmqSource(name, { redis }))
      .sink('end', keyloom.consoleSink({ format: () => String(end.emit('record')) }));
    const worker = await start(app, { redis, checkpoints });
    await Promise.race([once(end, 'record'), worker.stopped]);
    await worker.stop();
  },

  async 'starts and connections that fail'() {
    const taken = createServer().listen(0, '127.0.0.1');
    await once(taken, 'listening');
    await assert.rejects(start(clocks(), { redis, checkpoints, port: taken.address().port }), /port/i);
    taken.close();
    await assert.rejects(start(clocks(), { redis: nobody, checkpoints, port: 0 }), /Redis/);
    await assert.rejects(connect(name, { redis: nobody }), /Redis/);
    await assert.rejects(connect(name, { redis }), new RegExp(name));
    await assert.rejects(start(clocks(), { checkpoints: 's3://no-such-bucket/a', port: 0 }), /no-such-bucket/);
    await (await start(clocks({ keyGroups: 8 }), { redis, checkpoints })).stop();
    await assert.rejects(start(clocks({ keyGroups: 16 }), { redis, checkpoints, port: 0 }), /key groups/);
  },

  async 'a worker that fails, and is never stopped'() {
    const app = job(name, { actors: [clock] });
    app.source('file', fileSource('missing.jsonl')).sink('out', fileSink('out'));
    await assert.rejects(
      start(app, { redis, checkpoints, port: 0 }).then((worker) => worker.stopped),
      /missing\.jsonl/,
    );
  },
};

/** What keeps the process alive, and also the sockets, threads and listeners that would only leak. */
function held() {
  const { libuv, workers } = process.report.getReport();
  return [
    ...process.getActiveResourcesInfo(),
    ...libuv.map(({ type }) => type).filter((type) => ['tcp', 'pipe', 'fs_event'].includes(type)),
    ...workers.map(() => 'thread'),
    ...['SIGINT', 'SIGTERM', 'exit', 'uncaughtException', 'unhandledRejection'].flatMap((event) =>
      process.listeners(event).map(() => event),
    ),
  ];
}

function beyond(before) {
  const spare = [...before];
  return held().filter((kind) => !spare.includes(kind) || !spare.splice(spare.indexOf(kind), 1));
}

process.report.excludeNetwork = true;
for (const stream of [process.stdout, process.stderr]) await new Promise((written) => stream.write('', written));
await sleep(0);
const before = held();
await USES[process.argv[2]]();
// A socket is gone only once its peer has answered the goodbye. Turns are counted since a busy machine stretches time.
for (let turn = 0; turn < 50 && beyond(before).length > 0; turn++) await sleep(20);
console.log(JSON.stringify({ left: beyond(before) }));
