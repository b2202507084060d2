import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, job, list, type Sink } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Archive } from '../../../src/checkpoint/archive.js';
import { resetJob } from '../../../src/checkpoint/recovery/reset.js';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { Link } from '../../../src/storage/redis/link.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { heldScripts } from '../../support/held-scripts.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { startRedis } from '../../support/redis.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const log = actor('log', {
  state: { seen: list<string>() },
  handlers: {
    add(ctx, entry: string) {
      ctx.state.seen.add(entry);
      ctx.emit(entry);
      return entry;
    },
    refill(ctx, [entry, count]: [string, number]) {
      ctx.state.seen.clear();
      for (let at = 0; at < count; at++) ctx.state.seen.add(entry);
    },
  },
});
const logs = () => job('logs', { actors: [log], keyGroups: 4, checkpoint: { every: '1h' } });

test('steps of a restore that arrive again once the job runs have no effect', async () => {
  const s = await stage();
  const calls = vi.spyOn(Link.prototype, 'run');
  onTestFinished(() => calls.mockRestore());
  await s.start(logs());
  const steps = calls.mock.calls.filter(([script]) => script === 'restore');
  const link = calls.mock.contexts[calls.mock.calls.findIndex(([script]) => script === 'join')] as Link;
  expect(steps.length).toBeGreaterThanOrEqual(3);
  const client = await s.connect('logs');
  await client.call(log, 'k').add('kept');
  const redis = s.redis.client();
  // As it stands when another worker has just become the coordinator.
  await redis.multi().hincrby('keyloom:{logs:0}:job', 'term', 1).hset('keyloom:{logs:0}:job', 'step', 0).exec();
  for (const call of steps) await link.run(...call);
  expect(await client.state(log, 'k')).toEqual({ seen: ['kept'] });
  expect(await redis.hget('keyloom:{logs:0}:job', 'changes')).not.toBe('0');
});

test('aligned splits beyond the limit of one worker all finish when the other worker leaves', async () => {
  const s = await stage();
  const times = Array.from({ length: 60 }, (_, at) => 100 * at);
  const splits = Object.fromEntries(Array.from({ length: 40 }, (_, at) => [`s${at}`, times]));
  const app = job('aligned', { keyGroups: 2 });
  const begun = new Set<string>();
  const inner = arraySource(splits, { batch: 5 });
  let count = 0;
  const source: typeof inner = {
    ...inner,
    async open(split, ...rest) {
      await until(() => begun.add(split).size === 40, 'both workers');
      return inner.open(split, ...rest);
    },
  };
  app
    .source('in', source, { eventTime: { of: (time) => time, maxDrift: 500 } })
    .keyBy(() => 'k')
    .process('count', { onRecord: () => count++ });
  const [stays, leaves] = await Promise.all([s.start(app), s.start(app)]);
  await until(() => count >= 40 * 5, 'every split to begin');
  await leaves.stop();
  await stays.finished;
  expect(count).toBeGreaterThanOrEqual(40 * 60);
});

test('a split that was idle holds the watermark after a restart, until its reader has looked', async () => {
  const s = await stage();
  const splits = { quick: [100], slow: [1] };
  const inner = arraySource(splits, { bounded: false });
  const seen: { time: number; watermark: number }[] = [];
  let slowMayOpen = () => true;
  const source: typeof inner = {
    ...inner,
    async open(split, ...rest) {
      if (split === 'slow') await until(slowMayOpen, 'the quick split');
      return inner.open(split, ...rest);
    },
  };
  const app = job('idle', { keyGroups: 1 });
  let idleSeen = false;
  app
    .source('in', source, { eventTime: { of: (time) => time, idleAfter: 200 } })
    .keyBy(() => 'k')
    .process('watch', {
      onRecord(ctx, time) {
        seen.push({ time, watermark: ctx.watermark });
        if (time === 1) ctx.timers.set('idle', { eventTime: 50 });
      },
      onTimer() {
        idleSeen = true;
      },
    });
  const first = await s.start(app);
  await until(() => idleSeen, 'the slow split to go idle');
  await first.stop();

  splits.quick.push(5000);
  splits.slow.push(1000);
  // Several rounds of the coordinator go by with only the quick split read.
  let quickReadAt = Infinity;
  slowMayOpen = () => {
    if (seen.length === 3) quickReadAt = Math.min(quickReadAt, Date.now());
    return Date.now() > quickReadAt + 700;
  };
  await s.start(app);
  await until(() => seen.length === 4, 'all records');
  expect(seen[3]).toEqual({ time: 1000, watermark: 99 });
});

test('durable messages to one key keep their order when Redis loses the first', async () => {
  const s = await stage();
  await (await s.start(logs())).stop();
  const [client, dump] = [await s.connect('logs'), await s.redis.dump()];
  const send = (entry: string) => client.send(log, 'k', { durable: true, timeout: '100s' }).add(entry);
  const first = send('first');
  await client.send(log, 'other').add('');
  await s.redis.kill();
  const second = send('second');
  await s.redis.restart({ data: dump });
  await s.start(logs());
  await Promise.all([first, second, client.call(log, 'k').add('third')]);
  expect((await client.state(log, 'k')).seen).toEqual(['first', 'second', 'third']);
});

test('a durable call resolves after a replica has attached, which gives the master a new replication id', async () => {
  const s = await stage({ args: ['--repl-diskless-sync-delay', '0'] });
  await s.start(logs());
  const client = await s.connect('logs');
  const replica = await startRedis({ args: ['--replicaof', '127.0.0.1', String(s.redis.port)] });
  onTestFinished(() => replica.stop());
  const master = s.redis.client();
  await until(async () => (await master.info('replication')).includes('state=online'), 'the replica');
  expect(await client.call(log, 'k', { durable: true }).add('safe')).toBe('safe');
});

test('reading a large state while it changes gives a state that existed', async () => {
  const s = await stage();
  await s.start(logs());
  const [writer, reader] = [await s.connect('logs'), await s.connect('logs')];
  let writing = true;
  const written = (async () => {
    for (let round = 0; round < 200; round++) await writer.call(log, 'k').refill([String(round), round % 2 ? 150 : 40]);
  })().finally(() => {
    writing = false;
  });
  const shapes = new Set<string>();
  while (writing) {
    const { seen } = await reader.state(log, 'k');
    if (seen.length > 0) shapes.add(`${seen.length} items, ${new Set(seen).size} distinct`);
  }
  await written;
  expect([...shapes].sort()).toEqual(['150 items, 1 distinct', '40 items, 1 distinct']);
});

test("a sink's dead letter is kept once through a retry of its batch and the loss of Redis", async () => {
  const out = arraySink();
  let writes = 0;
  const picky: Sink<unknown> = {
    async open(context) {
      const writer = await out.open(context);
      return {
        ...writer,
        async write(batch) {
          const chunks = [];
          for await (const chunk of batch.chunks) chunks.push(chunk);
          await batch.reject('bad', new Error('unwritable'));
          if (++writes === 1) throw new Error('try again');
          await writer.write({
            ...batch,
            chunks: (async function* () {
              yield* chunks;
            })(),
          });
        },
      };
    },
  };
  const app = logs();
  app.outputOf(log).sink('out', picky);
  const s = await stage();
  await s.start(app);
  const client = await s.connect(app);
  await client.call(log, 'k', { durable: true }).add('good');
  await until(() => out.records.length === 1, 'the second try');
  await s.redis.restart({ data: 'empty' });
  await client.call(log, 'k', { idempotencyKey: 'after' }).refill(['', 0]);
  const letters = await until(
    async () => (await client.deadLetters()).length > 0 && client.deadLetters(),
    'the dead letter',
  );
  expect(letters).toMatchObject([{ operator: 'out', value: 'bad', error: { message: 'unwritable' } }]);
});

test('of workers that stop together, one takes a last checkpoint and delivers its output', async () => {
  const out = arraySink();
  const app = logs();
  app.outputOf(log).sink('out', out);
  const s = await stage();
  const workers = [await s.start(app), await s.start(app), await s.start(app)];
  await (await s.connect(app)).call(log, 'k').add('last');
  await Promise.all(workers.map((worker) => worker.stop({ timeout: '60s' })));
  expect(out.records).toEqual(['last']);
});

test('a step that still holds a record is not idle, though its input is', async () => {
  let healthy = false;
  const app = job('held', { keyGroups: 1 });
  const timed = (id: string) =>
    app.source(`in-${id}`, arraySource<number>({}, { bounded: false }), {
      eventTime: { of: (time) => time, outOfOrder: 100, idleAfter: '1s' },
    });
  const retried = timed('a')
    .keyBy(String)
    .process('retry', {
      retry: { attempts: Infinity, delay: '1s', backoff: 'fixed' },
      onRecord(ctx, time) {
        if (time === 450 && !healthy) throw new Error('not yet');
        ctx.emit(time);
      },
    });
  retried
    .union(timed('b'))
    .keyBy(String)
    .process('check', { onRecord: (ctx) => ctx.eventTime! <= ctx.watermark && ctx.emit(ctx.eventTime) })
    .sink('late', arraySink());
  const t = testJob(app);
  await t.push('in-a', [500, 450]);
  await t.advanceTime('1500ms');
  await t.push('in-b', [9000]);
  healthy = true;
  await t.advanceTime('1s');
  expect(t.output('late')).toEqual([]);
});

test('an empty split becomes idle while backpressure keeps interrupting its reader', async () => {
  const splits = { busy: [] as number[], empty: [] };
  const inner = arraySource(splits, { bounded: false, batch: 200 });
  let fired = false;
  const source: typeof inner = {
    ...inner,
    async open(split, ...rest) {
      const reader = await inner.open(split, ...rest);
      const read = () => {
        // The busy split never runs dry, so the backlog is full again and again.
        if (split === 'busy') for (let count = 0; count < 400; count++) splits.busy.push(splits.busy.length);
        return reader.read();
      };
      return { ...reader, read };
    },
  };
  const app = job('pressed', { keyGroups: 1, maxBacklogBytes: 16_384 });
  app
    .source('in', source, { eventTime: { of: (time) => time, idleAfter: '1s' } })
    .keyBy(() => 'k')
    .process('slow', {
      async onRecord(ctx, time) {
        if (time === 0) ctx.timers.set('first', { eventTime: 1 });
        if (time % 20 === 0) await sleep(1);
      },
      onTimer() {
        fired = true;
      },
    });
  await (await stage()).start(app);
  await until(() => fired, 'the watermark to move');
});

test('a sink that is ahead of the newest checkpoint left stops the job, rather than skip new output', async () => {
  const out = arraySink();
  const app = logs();
  app.outputOf(log).sink('out', out);
  const s = await stage();
  const first = await s.start(app);
  const client = await s.connect(app);
  for (const entry of ['one', 'two']) await client.call(log, 'k', { durable: true }).add(entry);
  await first.stop();
  expect(out.records).toEqual(['one', 'two']);
  const manifests = join(s.checkpoints, 'logs/checkpoints');
  for (const name of readdirSync(manifests)) rmSync(join(manifests, name));
  await s.redis.restart({ data: 'empty' });
  await expect((await s.start(app)).stopped).rejects.toThrow("The sink 'out' holds output of a newer checkpoint");
});

test.each(['the store', 'Redis'])(
  'a reset that is paused before it clears %s spares the job that starts meanwhile',
  async (step) => {
    const [s, scripts] = [await stage(), heldScripts()];
    await (await s.start(logs())).stop();
    const [servers, store, ending] = [
      await Servers.open(s.redis.url),
      await openStore(s.checkpoints),
      new AbortController(),
    ];
    onTestFinished(() => void [ending.abort(), servers.close(), store.close()]);
    let token: unknown;
    const pause = scripts.hold(({ name, args }) => {
      if (name === 'restore' && (step === 'the store' || args.action === 'clear')) token ??= args.token;
      return name === 'restore' && args.token === token;
    });
    const openArchive = async () => new Archive(store, 'logs');
    const resetting = resetJob({ job: 'logs', servers, signal: ending.signal, openArchive, confirm: async () => {} });
    await until(() => pause.count, 'the reset');

    await s.start(logs());
    const client = await s.connect('logs');
    await client.call(log, 'k', { durable: true }).add('kept');
    pause.release();
    await expect(resetting).rejects.toThrow('another worker has taken over');
    await s.redis.restart({ data: 'empty' });
    await client.call(log, 'k', { idempotencyKey: 'after' }).add('after');
    expect((await client.state(log, 'k')).seen).toEqual(['kept', 'after']);
  },
);
