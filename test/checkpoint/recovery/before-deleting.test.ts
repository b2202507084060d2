import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, fileSink, fileSource, type Job, job, SetupError, type Sink, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Archive } from '../../../src/checkpoint/archive.js';
import { resetJob } from '../../../src/checkpoint/recovery/reset.js';
import { FolderStore } from '../../../src/checkpoint/stores/folder-store.js';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { arraySink } from '../../support/memory-connectors.js';
import { type Stage, stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';

const counter = actor('counter', {
  state: { count: value(0) },
  handlers: {
    add(ctx) {
      ctx.emit(ctx.state.count.update((count) => count + 1));
    },
  },
});

function counting(sink: Sink<unknown> = arraySink()): Job {
  const app = job('counts', { actors: [counter], keyGroups: 2, checkpoint: { every: '1h' } });
  app.outputOf(counter).sink('out', sink);
  return app;
}

/** Leaves a count of 1 in a savepoint, 2 in a checkpoint, and 3 in Redis alone. */
async function stoppedAtThree(s: Stage, app = counting()) {
  const worker = await s.start(app);
  const client = await s.connect('counts');
  await client.call(counter, 'k').add();
  const { location } = await client.savepoint();
  await client.call(counter, 'k', { durable: true }).add();
  await client.call(counter, 'k').add();
  await worker.stop({ timeout: 0 });
  await s.redis.command('DEL', 'keyloom:{counts:0}:sessions');
  const marker = () => readFileSync(join(s.checkpoints, 'counts/job.json'), 'utf8');
  const before = marker();
  const expectUntouched = async (): Promise<void> => {
    expect(await s.redis.command('HGET', 'keyloom:{counts:0}:job', 'status')).toBe('running');
    expect(await client.state(counter, 'k')).toEqual({ count: 3 });
    expect(marker()).toBe(before);
  };
  return { client, location, expectUntouched };
}

test('a start that a file sink or source refuses replaces nothing, be it afresh or from a savepoint', async () => {
  const [s, folder] = [await stage(), scratch()];
  const { client, location, expectUntouched } = await stoppedAtThree(s, counting(fileSink(folder)));
  const reading = counting();
  reading.source('in', fileSource(join(folder, 'missing.csv'))).sink('copy', arraySink());
  for (const options of [{ fresh: true }, { fresh: true, from: location }]) {
    const refusal = await s.start(counting(fileSink(folder)), options).catch(String);
    expect(refusal).toContain('holds output of an earlier run');
    await expectUntouched();
    expect(refusal).toContain('Nothing has been deleted.');
    await expect(s.start(reading, options)).rejects.toThrow('missing.csv');
    await expectUntouched();
  }

  const empty = await stage();
  await expect(empty.start(reading, { from: location })).rejects.toThrow('missing.csv');
  expect([await empty.redis.command('KEYS', '*:job'), readdirSync(empty.checkpoints)]).toEqual([[], []]);

  for (const name of readdirSync(folder)) rmSync(join(folder, name), { recursive: true });
  await s.start(counting(fileSink(folder)), { fresh: true });
  await until(async () => (await client.state(counter, 'k')).count === 0, 'the fresh state');
});

test.each(['fresh', 'drop'])(
  '%s waits for a sink that is down, and deletes nothing if it then refuses',
  async (how) => {
    const s = await stage();
    const { expectUntouched } = await stoppedAtThree(s);
    let checks = 0;
    const app = job('counts', { keyGroups: 2, restart: { delay: 1 } });
    const input = join(scratch(), 'in.jsonl');
    writeFileSync(input, '1\n');
    app.source('in', fileSource(input)).sink('copy', {
      ...arraySink(),
      async check() {
        throw ++checks === 1 ? new Error('Down.') : new SetupError('Wrong password.');
      },
    });
    const options = how === 'fresh' ? { fresh: true } : { drop: ['counter', 'out'] };
    await expect(s.start(app, options)).rejects.toThrow('Wrong password.');
    await expectUntouched();
  },
);

test('a store that takes no writes is found before a fresh start, a savepoint or a reset gives up Redis', async () => {
  const s = await stage();
  const { location, expectUntouched } = await stoppedAtThree(s);
  for (const call of ['put', 'delete'] as const) {
    const refusing = vi.spyOn(FolderStore.prototype, call).mockRejectedValue(new Error('access is denied'));
    onTestFinished(() => refusing.mockRestore());
  }
  const [servers, store, ending] = [
    await Servers.open(s.redis.url),
    await openStore(s.checkpoints),
    new AbortController(),
  ];
  onTestFinished(() => void [ending.abort(), servers.close(), store.close()]);
  const openArchive = async () => new Archive(store, 'counts');
  for (const attempt of [
    () => s.start(counting(), { fresh: true }),
    () => s.start(counting(), { fresh: true, from: location }),
    () => resetJob({ job: 'counts', servers, signal: ending.signal, openArchive, confirm: async () => {} }),
  ]) {
    await expect(attempt()).rejects.toThrow('access is denied');
    await expectUntouched();
  }
});
