import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, type Client, fileSink, job, value } from 'keyloom';
import { describe, expect, it } from 'vitest';
import { deferred } from '../../../src/base/async/deferred.js';
import { type Stage, stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { account, Ledger } from './ledger.js';

const RECORD = 'keyloom:{ledger:0}:job';

const balanceOf = async (client: Client, key: string): Promise<number> => (await client.state(account, key)).balance;

/** Resolves once the job has read all visits so far. */
async function read(client: Client, ledger: Ledger): Promise<void> {
  await until(async () => {
    await client.call(account, 'pace', { durable: true }).deposit(0);
    return ledger.acknowledged === ledger.visits.length;
  }, 'the visits to be read');
}

async function started(shards = 1): Promise<{ on: Stage; ledger: Ledger; client: Client; stopped: Promise<void> }> {
  const on = await stage();
  const ledger = new Ledger();
  const { stopped } = await on.start(ledger.job(), { shards });
  const client = await on.connect('ledger');
  await client.call(account, 'ann').deposit(5);
  return { on, ledger, client, stopped };
}

describe('a savepoint of a running job', () => {
  it('waits for its output to be published, can be moved, outlives --fresh and restores elsewhere', async () => {
    const { on, ledger, client } = await started(3);
    ledger.visit('ann', 10, 20, 5000);
    await read(client, ledger);
    await until(async () => (await client.savepoint()) && ledger.sessions.length > 0, 'the first session');
    await client.call(account, 'ann', { idempotencyKey: 'once' }).deposit(1);
    const savepoint = await client.savepoint({ name: 'first' });
    expect(savepoint).toMatchObject({ name: 'first', job: 'ledger', keyGroups: 8, stopped: false, drained: false });
    expect(savepoint.location).toBe(join(on.checkpoints, 'ledger/savepoints/first'));
    expect((await client.savepoints())[0]).toEqual(savepoint);
    const manifest = JSON.parse(readFileSync(join(savepoint.location, 'savepoint.json'), 'utf8'));
    expect(savepoint.createdAt).toBe(Date.parse(manifest.savepoint.createdAt));
    expect(await client.call(account, 'ann').deposit(100)).toBe(106);
    await expect(client.savepoint({ name: 'first' })).rejects.toMatchObject({ code: 'savepoint-exists' });
    await expect(client.savepoint({ name: '../up' })).rejects.toMatchObject({ code: 'invalid-name' });
    await expect(on.start(ledger.job(), { from: savepoint.location })).rejects.toThrow(/would discard.*--fresh/);

    await client.stopWithSavepoint({ name: 'last' });
    await on.start(new Ledger().job(), { fresh: true });
    expect(await balanceOf(client, 'ann')).toBe(0);
    const moved = join(scratch(), 'moved');
    renameSync(savepoint.location, moved);

    const elsewhere = await stage();
    await elsewhere.start(ledger.job(5), { from: moved, shards: 2 });
    const other = await elsewhere.connect('ledger');
    expect(await other.call(account, 'ann', { idempotencyKey: 'once' }).deposit(1)).toBe(6);
    expect(await balanceOf(other, 'ann')).toBe(6);
    ledger.visit('ann', 5010);
    await read(other, ledger);
    await other.stopWithSavepoint({ drain: true });
    expect(ledger.sessions).toEqual([
      { key: 'ann', start: 10, end: 1020, value: 2 },
      { key: 'ann', start: 5000, end: 6010, value: 2 },
    ]);
  });

  it('keeps its checkpoint while later ones complete', async () => {
    const { on, ledger, client } = await started();
    const sink = deferred<void>();
    ledger.sinkWaits = sink.promise;
    ledger.visit('ann', 10, 5000);
    await until(async () => Number(await on.redis.command('HGET', RECORD, 'output')), 'output to be in flight');
    const taking = client.savepoint();
    await until(async () => Number(await on.redis.command('HGET', RECORD, 'publishing')), 'the cut');
    for (let later = 0; later < 3; later++) await client.call(account, 'ann', { durable: true }).deposit(1);
    expect(await client.savepoints()).toEqual([]);
    sink.resolve();
    const { location } = await taking;
    expect(ledger.sessions).toHaveLength(1);
    const elsewhere = await stage();
    await elsewhere.start(ledger.job(), { from: location });
    expect(await balanceOf(await elsewhere.connect('ledger'), 'ann')).toBe(5);
  });

  it('is refused when damaged, before anything is overwritten', async () => {
    const { on, ledger, client } = await started();
    const { location } = await client.savepoint();
    await client.call(account, 'ann').deposit(1);
    const last = await client.stopWithSavepoint();
    const object = join('data', readdirSync(join(location, 'data'))[0]!);
    const refusal = async (file: string, change: (bytes: Buffer) => Buffer | undefined): Promise<string> => {
      const copy = scratch();
      cpSync(location, copy, { recursive: true });
      const changed = change(readFileSync(join(copy, file)));
      if (changed) writeFileSync(join(copy, file), changed);
      else rmSync(join(copy, file));
      return on.start(ledger.job(), { from: copy, fresh: true }).then(String, String);
    };
    expect(await refusal(object, (bytes) => bytes.subarray(1))).toMatch(/is damaged: data\/.* bytes instead of/);
    expect(await refusal(object, (bytes) => bytes.reverse())).toMatch(/is damaged: data\/.* its checksum/);
    expect(await refusal(object, () => undefined)).toMatch(/is damaged: data\/.* is missing/);
    expect(await refusal('savepoint.json', () => undefined)).toMatch(/There is no savepoint at/);
    expect(await refusal('savepoint.json', (bytes) => bytes.subarray(9))).toMatch(/savepoint.json is not JSON/);
    expect(
      await refusal('savepoint.json', (bytes) => Buffer.from(`${bytes}`.replace('"stopped":false', '"stopped":true'))),
    ).toMatch(/savepoint.json does not match its checksum/);
    const withoutAccount = job('ledger', { actors: [actor('other', { handlers: { run() {} } })] });
    await expect(on.start(withoutAccount, { from: last.location })).rejects.toThrow(/'account'.*--drop/);
    expect(await balanceOf(client, 'ann')).toBe(6);
  });
});

describe('a stop with a savepoint', () => {
  it('ends every worker, keeps exactly what was acknowledged, and stays stopped', async () => {
    const { on, ledger, client, stopped } = await started(3);
    const second = await on.start(ledger.job());
    ledger.visit('ann', 10);
    const senders = ['a', 'b', 'c', 'd', 'e', 'f'].map(async (key) => {
      for (let sent = 0; ; sent++) {
        const refusal = await client
          .send(account, key)
          .deposit(1)
          .catch((error: unknown) => error);
        if (refusal) return { key, sent, refusal };
      }
    });
    const { location } = await client.stopWithSavepoint();
    await Promise.all([stopped, second.stopped]);
    expect(second.savepoint).toBe(location);
    expect(ledger.acknowledged).toBe(1);
    await expect(client.savepoint()).rejects.toMatchObject({ code: 'job-stopped' });
    await expect(on.start(ledger.job())).rejects.toThrow(`--from ${location}`);
    await on.redis.restart({ data: 'empty' });
    await expect(on.start(ledger.job())).rejects.toThrow(`--from ${location}`);

    const workers = await Promise.all([1, 2, 3].map(() => on.start(ledger.job(16), { from: location })));
    expect(on.logged.filter((line) => line.includes('starts from the savepoint'))).toHaveLength(1);
    for (const { key, sent, refusal } of await Promise.all(senders)) {
      expect(refusal).toMatchObject({ code: 'job-stopped' });
      expect(await client.call(account, key).deposit(0)).toBe(sent);
    }

    // The flag stays set while the job goes on, the savepoint is deleted, and Redis is lost.
    await client.call(account, 'ann').deposit(1);
    for (const worker of workers) await worker.stop();
    await (await on.start(ledger.job(16), { from: location })).stop();
    rmSync(location, { recursive: true });
    await on.redis.restart({ data: 'empty' });
    await on.start(ledger.job(16), { from: location });
    expect(await client.call(account, 'ann').deposit(0)).toBe(6);
  });

  it('survives a loss of Redis before the first checkpoint after it, and goes back again with fresh', async () => {
    const { on, ledger, client } = await started();
    const { location } = await client.stopWithSavepoint();
    const worker = await on.start(ledger.job(3), { from: location });
    await on.redis.restart({ data: 'empty' });
    expect(await client.call(account, 'ann', { idempotencyKey: 'a' }).deposit(1)).toBe(6);
    await worker.stop();
    await on.start(ledger.job(3), { from: location, fresh: true });
    expect(await balanceOf(client, 'ann')).toBe(5);
  });

  it('is restored after a start that was cut short, before or after it became a checkpoint', async () => {
    const { on, ledger, client } = await started();
    const { location } = await client.stopWithSavepoint();
    const [marker, notes] = ['job.json', 'instances'].map((name) => join(on.checkpoints, 'ledger', name)) as [
      string,
      string,
    ];
    const stoppedMarker = readFileSync(marker);
    await on.redis.restart({ data: 'empty' });
    const blocked = scratch();
    cpSync(on.checkpoints, blocked, { recursive: true });
    rmSync(notes.replace(on.checkpoints, blocked), { recursive: true });
    writeFileSync(notes.replace(on.checkpoints, blocked), '');
    await expect(on.start(ledger.job(3), { from: location, fresh: true, checkpoints: blocked })).rejects.toThrow(
      /instances/,
    );

    await (await on.start(ledger.job(3), { from: location })).stop({ timeout: 0 });
    writeFileSync(marker, stoppedMarker);
    await on.redis.restart({ data: 'empty' });
    await on.start(ledger.job(3), { from: location });
    expect(await client.call(account, 'ann').deposit(1)).toBe(6);
  });

  it('is the way to new code, which migrates its state and drops only what it is told to', async () => {
    const { on, ledger, client } = await started(2);
    ledger.visit('ann', 10);
    await read(client, ledger);
    const { location } = await client.stopWithSavepoint();
    const inCents = actor('account', {
      state: { balance: value({ cents: 0 }, { version: 2, migrate: (euros: number) => ({ cents: euros * 100 }) }) },
      handlers: { balance: (ctx) => ctx.state.balance.get() },
    });
    const app = job('ledger', { actors: [inCents], keyGroups: 3 });
    await expect(on.start(app, { from: location })).rejects.toThrow(/'sessions'.*--drop/);
    await on.start(app, { from: location, drop: ['sessions', 'visits'] });
    const next = await on.connect('ledger');
    expect(await next.call(inCents, 'ann').balance()).toEqual({ cents: 500 });
  });

  it('runs a handler that was pending after the savepoint, once and under the same message id', async () => {
    const on = await stage();
    const ids: string[] = [];
    const slow = actor('slow', {
      state: { runs: value(0) },
      handlers: {
        async run(ctx) {
          ctx.state.runs.set(ctx.state.runs.get() + 1);
          if (ids.push(ctx.messageId) === 1) await new Promise((end) => ctx.signal.addEventListener('abort', end));
        },
      },
    });
    await on.start(job('slow', { actors: [slow], keyGroups: 4 }));
    const client = await on.connect('slow');
    await client.send(slow, 'k').run();
    const { location } = await client.stopWithSavepoint({ timeout: '1m' });
    expect(ids).toHaveLength(1);
    await on.start(job('slow', { actors: [slow], keyGroups: 7 }), { from: location });
    await client.call(slow, 'k').run();
    expect(ids[1]).toBe(ids[0]);
    expect(await client.state(slow, 'k')).toEqual({ runs: 2 });
  });

  it('lets the job go on when its time runs out', async () => {
    const { on, ledger, client } = await started(2);
    const sink = deferred<void>();
    ledger.sinkWaits = sink.promise;
    ledger.visit('ann', 10, 5000);
    await read(client, ledger);
    const stopping = client.stopWithSavepoint({ name: 'late', timeout: '1500ms' }).catch((error: unknown) => error);
    expect(await stopping).toMatchObject({ name: 'TimeoutError', message: expect.stringMatching(/The job goes on/) });
    expect(existsSync(join(on.checkpoints, 'ledger/savepoints/late'))).toBe(false);
    expect(await client.call(account, 'ann').deposit(1)).toBe(6);
    ledger.visit('ann', 5500);
    await read(client, ledger);
    sink.resolve();
    await client.stopWithSavepoint({ name: 'late', drain: true });
    expect(ledger.sessions.map(({ value }) => value)).toEqual([1, 2]);
  });

  it.each(['its coordinator', 'Redis'])('with drain is completed after a loss of %s', async (lost) => {
    const on = await stage();
    const ledger = new Ledger();
    const first = await on.start(ledger.job(), { shards: 2, lease: '1s' });
    const client = await on.connect('ledger');
    const sink = deferred<void>();
    ledger.sinkWaits = sink.promise;
    ledger.visit('ann', 10);
    await read(client, ledger);
    const stopping = client.stopWithSavepoint({ name: 'drained', drain: true }).catch((error: unknown) => error);
    await until(async () => Number(await on.redis.command('HGET', RECORD, 'publishing')), 'the cut');
    await expect(client.savepoint()).rejects.toMatchObject({ code: 'savepoint-busy' });
    await first.stop({ timeout: 0 });
    if (lost === 'Redis') await on.redis.restart({ data: 'empty' });
    ledger.sinkWaits = undefined;
    const next = await on.start(ledger.job());
    await next.stopped;
    expect(await stopping).toMatchObject(lost === 'Redis' ? { code: 'savepoint-failed' } : { drained: true });
    expect(ledger.sessions).toEqual([{ key: 'ann', start: 10, end: 1010, value: 1 }]);

    // Event time starts anew, so later records are not late.
    await on.start(ledger.job(), { from: next.savepoint! });
    ledger.visit('ann', 2000);
    await read(client, ledger);
    await client.stopWithSavepoint({ drain: true });
    expect(ledger.sessions.at(-1)).toEqual({ key: 'ann', start: 2000, end: 3000, value: 1 });
  });

  it('lets a file sink go on in its folder, unless that would repeat output', async () => {
    const on = await stage();
    const ledger = new Ledger();
    const folder = scratch();
    const app = () => ledger.job(4, fileSink(folder));
    const starts = (): number[] =>
      readdirSync(folder)
        .filter((name) => name.endsWith('.jsonl'))
        .sort()
        .flatMap((name) => readFileSync(join(folder, name), 'utf8').trim().split('\n'))
        .map((line) => JSON.parse(line).start);
    const locations: string[] = [];
    for (const time of [10, 5000, 10_000]) {
      await on.start(app(), { from: locations.at(-1) });
      const client = await on.connect('ledger');
      ledger.visit('ann', time);
      await read(client, ledger);
      locations.push((await client.stopWithSavepoint({ drain: true })).location);
    }
    expect(starts()).toEqual([10, 5000, 10_000]);
    const again = on.start(app(), { from: locations[0]!, fresh: true }).then(({ stopped }) => stopped);
    await expect(again).rejects.toThrow(/holds output of an earlier run/);
  });
});
