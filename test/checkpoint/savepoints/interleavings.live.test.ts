import { existsSync, mkdirSync, readdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, job, typed } from 'keyloom';
import { expect, it } from 'vitest';
import { deferred } from '../../../src/base/async/deferred.js';
import { heldScripts, type ScriptCall } from '../../support/held-scripts.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';
import { account, Ledger } from './ledger.js';

const RECORD = 'keyloom:{ledger:0}:job';

const directs = ({ name, args }: ScriptCall, text: string): boolean =>
  name === 'apply-decision' && JSON.stringify(args.fields).includes(text);

it('deletes what a failed savepoint wrote only once Redis has accepted the failure from this coordinator', async () => {
  const [on, scripts] = [await stage(), heldScripts()];
  await on.start(new Ledger().job());
  const folder = join(on.checkpoints, 'ledger/savepoints/late/data');
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'abc-000000'), 'written by the next coordinator');
  const failure = scripts.hold((call) => directs(call, 'savepointFailure'));
  await on.redis.command('HSET', RECORD, 'savepoint', JSON.stringify({ id: 'abc', name: 'late', deadline: 0 }));
  await until(() => failure.count, 'the failure');
  expect(readdirSync(folder)).toEqual(['abc-000000']);
  failure.release();
  await until(() => !existsSync(folder), 'the objects to be deleted');
});

it('does not call a savepoint drained when a stalled key outlasts the drain, and starts event time anew', async () => {
  const on = await stage();
  const [times, sink] = [[10], arraySink<number>()];
  let isStuck = true;
  const app = job('ledger', { keyGroups: 2 });
  app
    .source('in', arraySource({ only: times }, { bounded: false }), { eventTime: { of: (time) => time, unit: 'ms' } })
    .keyBy(() => 'one')
    .process('step', {
      emits: typed<number>(),
      retry: { attempts: 10_000, delay: '50ms', backoff: 'fixed' },
      onRecord(ctx) {
        if (isStuck) throw new Error('Not yet.');
        ctx.emit(ctx.watermark);
      },
    })
    .sink('out', sink, { delivery: 'on-commit' });
  const worker = await on.start(app);
  await until(() => on.redis.command<string[]>('KEYS', '*by-stall').then(({ length }) => length), 'the key to stall');
  const request = { id: 'abcdef012345', name: 'cut', stop: true, drain: true, deadline: 0, isFinal: true };
  await on.redis.command('HSET', RECORD, 'savepoint', JSON.stringify(request));
  await worker.stopped;
  expect(await (await on.connect(app)).savepoints()).toMatchObject([{ stopped: true, drained: false }]);

  isStuck = false;
  times.push(20);
  await on.start(app, { from: worker.savepoint! });
  await until(() => sink.records.length === 2, 'both records');
  expect(sink.records[1]).toBe(9);
});

it('makes a stop final before its manifest, and takes nothing after a loss of Redis then', async () => {
  const [on, scripts, ledger] = [await stage(), heldScripts(), new Ledger()];
  const first = await on.start(ledger.job(), { shards: 3 });
  const client = await on.connect('ledger');
  const manifest = join(on.checkpoints, 'ledger/savepoints/last/savepoint.json');
  const before = scripts.hold((call) => directs(call, 'isFinal'));
  const after = scripts.hold((call) => existsSync(manifest) && directs(call, 'isFinal'));
  client.stopWithSavepoint({ name: 'last' }).catch(() => {});
  await until(() => before.count, 'the stop to become final');
  expect(existsSync(manifest)).toBe(false);
  before.release();
  await until(() => after.count, 'the manifest');
  await first.stop({ timeout: 0 });
  await on.redis.restart({ data: 'empty' });

  const coordination = scripts.hold(({ name }) => name === 'apply-decision');
  const next = await on.start(ledger.job());
  const other = await on.connect('ledger');
  for (const key of 'abcdefghijkl') {
    await expect(other.send(account, key).deposit(1)).rejects.toMatchObject({ code: 'job-stopped' });
  }
  after.release();
  coordination.release();
  await next.stopped;
  expect(next.savepoint).toBe(join(manifest, '..'));
});

it('does not refuse a request that the savepoint holds when it is sent again', async () => {
  const [on, scripts] = [await stage(), heldScripts()];
  const started = deferred<void>();
  let runs = 0;
  const slow = actor('slow', {
    handlers: {
      async run(ctx) {
        started.resolve();
        if (++runs === 1) await new Promise((end) => ctx.signal.addEventListener('abort', end));
        return runs;
      },
    },
  });
  const app = job('slow', { actors: [slow], keyGroups: 2 });
  const worker = await on.start(app);
  const client = await on.connect(app);
  const reply = client.call(slow, 'k', { idempotencyKey: 'once', timeout: '100s' }).run().catch(String);
  await started.promise;
  const { location } = await client.stopWithSavepoint();
  await worker.stopped;
  await on.redis.restart({ data: await on.redis.dump() });
  await until(() => scripts.done.filter(({ name }) => name === 'send').length > 1, 'the request to be sent again');
  await on.start(app, { from: location });
  expect(await reply).toBe(2);
});

it('knows its savepoint again after going back to an older checkpoint', async () => {
  const [on, ledger] = [await stage(), new Ledger()];
  await on.start(ledger.job());
  const client = await on.connect('ledger');
  const { location: from } = await client.stopWithSavepoint();
  const worker = await on.start(ledger.job(), { from });
  for (const amount of [1, 10]) await client.call(account, 'ann', { durable: true }).deposit(amount);
  await worker.stop({ timeout: 0 });
  const manifests = join(on.checkpoints, 'ledger/checkpoints');
  truncateSync(join(manifests, readdirSync(manifests).sort().at(-1)!), 5);
  await on.redis.restart({ data: 'empty' });

  await on.start(ledger.job(), { from, acceptOlderCheckpoint: true });
  expect(await client.call(account, 'ann', { durable: true }).deposit(100)).toBe(101);
  await on.start(ledger.job(), { from });
  rmSync(from, { recursive: true });
  await on.start(ledger.job(), { from });
  expect(await client.call(account, 'ann').deposit(0)).toBe(101);
});
