import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { WorkerOptions } from 'keyloom';
import { beforeAll, describe, expect, it } from 'vitest';
import { FORMAT } from '../../src/base/encoding/format.js';
import { Archive } from '../../src/checkpoint/archive.js';
import { catalogOf, storedSavepoint } from '../../src/checkpoint/savepoints/catalog.js';
import { type Exported, exportImage } from '../../src/checkpoint/savepoints/export.js';
import { SavepointFolder } from '../../src/checkpoint/savepoints/folder.js';
import { openStore } from '../../src/checkpoint/stores/open-store.js';
import { type Stage, stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { fixturesOf, RECORD, RELEASED_FORMAT, writeFixtures } from './fixtures.js';
import { KEPT, Sample } from './sample-job.js';

const AMOUNTS = Array.from({ length: 100 }, (_, at) => at + 1);
const NEWER = new RegExp(`is in format ${FORMAT + 1}, but this version of Keyloom reads up to format ${FORMAT}`);

describe.each(Array.from({ length: FORMAT }, (_, at) => at + 1))('what was stored in format %i', (format) => {
  // A format that is not released may still change, so it has no fixtures but those written here.
  const folder = format <= RELEASED_FORMAT ? fixturesOf(format) : scratch();
  const fixture = (name: string): string => join(folder, name);
  if (format > RELEASED_FORMAT) beforeAll(() => writeFixtures(folder));

  async function withStore(): Promise<Stage> {
    const on = await stage();
    cpSync(fixture('store'), on.checkpoints, { recursive: true });
    return on;
  }

  /** Runs the job to its end, and returns the keys that only some of the fixtures have. */
  async function goOn(on: Stage, options: WorkerOptions, keyGroups?: number): Promise<string[]> {
    const sample = new Sample();
    const { till } = sample;
    const worker = await on.start(sample.job(keyGroups), { shards: 3, ...options });
    const client = await on.connect('sample');
    expect(await worker.finished).toMatchObject({ deadLetters: 1, lateRecords: 5 });
    await until(async () => (await client.savepoint()) && sample.output.includes('till-out "bell"'), 'the bell');
    expect(sample.output.toSorted()).toEqual(readFileSync(fixture('output.txt'), 'utf8').trimEnd().split('\n'));
    expect(await client.call(till, 'main', { idempotencyKey: 'first' }).take(1)).toBe(1);
    expect(await client.state(till, 'main')).toEqual({
      kept: KEPT,
      cents: 5050,
      amounts: AMOUNTS,
      byName: new Map(AMOUNTS.map((amount) => [`item ${amount}`, amount])),
      highest: 100,
      mean: 50.5,
    });
    expect(await client.deadLetters()).toMatchObject([
      { operator: 'ruled', value: { n: 7 }, error: { message: 'Refused.' } },
    ]);
    const keys = ['checkpointed', 'only in Redis'];
    const states = await Promise.all(keys.map((key) => client.state(till, key)));
    return keys.filter((_, at) => states[at]!.cents === 1);
  }

  it('goes on from a savepoint, with another number of key groups', async () => {
    expect(await goOn(await stage(), { from: fixture('savepoint') }, 11)).toEqual([]);
  });

  it('goes on from a checkpoint', async () => {
    expect(await goOn(await withStore(), {})).toEqual(['checkpointed']);
  });

  it('goes on from the data in Redis', async () => {
    const on = await withStore();
    await on.redis.restart({ data: readFileSync(fixture('redis.rdb')) });
    expect(await goOn(on, {})).toEqual(['checkpointed', 'only in Redis']);
  });

  it('is exported whole without the code', async () => {
    const checkpoint = (await catalogOf(new Archive(await openStore(fixture('store')), 'sample'))).at(-1)!;
    for (const stored of [checkpoint, storedSavepoint(new SavepointFolder(await openStore(fixture('savepoint'))))]) {
      const lines: Exported[] = [];
      for await (const line of exportImage((await stored.open()).image)) lines.push(line);
      const of = (key: string) => lines.find((line) => line.type === 'state' && line.key === key);
      expect(of('main')).toMatchObject({
        versions: { cents: 2 },
        timers: [{ message: { handler: 'take', value: 1000 } }],
      });
      expect(of('bell')).toMatchObject({ timers: [{ name: 'bell', everyMs: 100 }] });
      expect(of('queue')).toMatchObject({ waiting: [{ value: 'first in line' }, { value: 'second in line' }] });
      expect(new Set(lines.map(({ type }) => type))).toEqual(new Set(['split', 'state', 'message', 'dead-letter']));
      expect(lines.filter(({ type }) => type === 'state').map(({ operator }) => operator)).toEqual(
        expect.arrayContaining([
          ...['tumbling', 'sliding', 'session', 'counted', 'joined', 'matched', 'distinct', 'till', '$receipts'],
          ...['ruled$broadcast', 'called', 'called$number', 'called$order'],
        ]),
      );
    }
  });

  it('is refused by name when it says that its format is newer', async () => {
    const renumber = (file: string): void =>
      writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, 'utf8')), format: FORMAT + 1 }));
    const app = new Sample().job();
    const on = await withStore();
    const savepoint = scratch();
    cpSync(fixture('savepoint'), savepoint, { recursive: true });
    renumber(join(savepoint, 'savepoint.json'));
    await expect(on.start(app, { from: savepoint, fresh: true })).rejects.toThrow(NEWER);

    await on.redis.restart({ data: readFileSync(fixture('redis.rdb')) });
    await on.redis.command('HSET', RECORD, 'format', FORMAT + 1);
    await expect(on.start(app)).rejects.toThrow(NEWER);
    await expect(on.connect(app)).rejects.toThrow(NEWER);

    await on.redis.restart({ data: readFileSync(fixture('redis.rdb')) });
    const definition = JSON.parse(await on.redis.command('HGET', RECORD, 'definition'));
    await on.redis.command('HSET', RECORD, 'definition', JSON.stringify({ ...definition, format: FORMAT + 1 }));
    for (const options of [{}, { fresh: true }, { from: fixture('savepoint'), fresh: true }])
      await expect(on.start(app, options)).rejects.toThrow(NEWER);
    expect(await (await on.connect(app)).deadLetters()).toHaveLength(1);

    await on.redis.restart({ data: 'empty' });
    const manifests = join(on.checkpoints, 'sample/checkpoints');
    renumber(join(manifests, readdirSync(manifests).sort().at(-1)!));
    await expect(on.start(app, { acceptOlderCheckpoint: true })).rejects.toThrow(NEWER);
    renumber(join(on.checkpoints, 'sample/job.json'));
    await expect(on.start(app)).rejects.toThrow(/job.json is in format/);
  });
});
