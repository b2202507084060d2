import { mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { count, fileSource, type Job, job, redisStreamSource, type Source, tumbling } from 'keyloom';
import { kafkaSource } from 'keyloom/kafka';
import { expect, onTestFinished, test, vi } from 'vitest';
import { decode } from '../../src/base/encoding/codec.js';
import type { Cut } from '../../src/checkpoint/cut.js';
import { parseTask, splitTask } from '../../src/dispatcher/tasks.js';
import { Link } from '../../src/storage/redis/link.js';
import { decodeSplitPosition } from '../../src/streams/split-position.js';
import { DecisionWriter } from '../../src/worker/coordinator/decision-writer.js';
import { contextWith, range, readAll, saved } from '../connectors/files/drive.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { type Stage, stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';

interface Seen {
  line: string;
  id: string;
}

/** Copies lines with their message ids. `attempts` also has those that a restore has undone. */
function copying(source: Source<string>, every: number | '1h' = 100) {
  const [out, attempts] = [arraySink<Seen>(), [] as Seen[]];
  const app = job('spool', { keyGroups: 2, checkpoint: { every } });
  app
    .source('in', source)
    .keyBy((line) => line)
    .process<Record<string, never>, Seen>('ids', {
      onRecord(ctx, line) {
        attempts.push({ line, id: ctx.messageId });
        ctx.emit({ line, id: ctx.messageId });
      },
    })
    .sink('out', out);
  const lines = (): string[] => out.records.map(({ line }) => line).sort();
  const delivered = (total: number) => until(() => out.records.length >= total, `${total} lines`);
  return { app, out, attempts, lines, delivered };
}

const followed = (path: string): Source<string> => fileSource(path, { follow: true, format: 'text' });

/** The names of the splits that have a position in Redis. */
async function storedSplits({ redis }: Stage): Promise<string[]> {
  const hashes = await redis.command<string[]>('KEYS', '*:positions');
  const tasks = (await Promise.all(hashes.map((hash) => redis.command<string[]>('HKEYS', hash)))).flat();
  return tasks.filter((task) => task.startsWith('split:')).map((task) => task.replace(/^.*[:/]/, ''));
}

const onlyStored = (on: Stage, ...names: string[]) =>
  until(async () => String((await storedSplits(on)).sort()) === String(names), `the positions of ${names} alone`);

test('deleted files are forgotten, and a name that comes back is new input with new ids', async () => {
  const on = await stage();
  const folder = scratch();
  const { app, out, lines, delivered } = copying(followed(folder));
  const first = range(0, 80).map((n) => `first ${n}`);
  const paths = first.map((line, n) => saved(folder, `${n}.txt`, `${line}\n`));
  await on.start(app, { shards: 2 });
  await delivered(80);
  for (const path of paths) rmSync(path);
  await onlyStored(on, '$retired');
  const client = await on.connect(app);
  expect((await client.status()).splits).toEqual([]);

  saved(folder, '0.txt', 'second\n');
  await delivered(81);
  rmSync(paths[0]!);
  await onlyStored(on, '$retired');
  await client.savepoint();
  await on.redis.restart({ data: 'empty' });
  await onlyStored(on, '$retired');
  const { location } = await client.stopWithSavepoint();
  saved(folder, '0.txt', 'third\n');
  await on.start(app, { from: location, shards: 1 });
  await delivered(82);
  expect(lines()).toEqual([...first, 'second', 'third'].sort());
  expect(new Set(out.records.map(({ id }) => id)).size).toBe(82);
});

test('a file that comes after others were deleted has the same ids when it is read again after a restore', async () => {
  const on = await stage();
  const folder = scratch();
  const { app, attempts } = copying(followed(folder), '1h');
  const attempted = (total: number) => until(() => attempts.length >= total, `${total} attempts`);
  const old = saved(folder, 'old.txt', 'old\n');
  await on.start(app);
  await attempted(1);
  const client = await on.connect(app);
  await client.savepoint();
  rmSync(old);
  await until(async () => (await storedSplits(on)).includes('$retired'), 'the file to retire');
  saved(folder, 'new.txt', 'new\n');
  await attempted(2);
  await on.redis.restart({ data: 'empty' });
  await attempted(3);
  expect(attempts.slice(1)).toEqual([attempts[1], attempts[1]]);
});

test('no checkpoint holds the era of a new split without the split, which a restore would give another era', async () => {
  const on = await stage();
  const { cut } = DecisionWriter.prototype;
  const cuts: Cut[] = [];
  const spy = vi.spyOn(DecisionWriter.prototype, 'cut').mockImplementation(async function (this: DecisionWriter, id) {
    const taken = await cut.call(this, id);
    if (taken.positions.has(splitTask('in', '$retired'))) cuts.push(taken);
    return taken;
  });
  onTestFinished(() => spy.mockRestore());
  let listings = 0;
  const spool: Source<string, number> = {
    bounded: false,
    discoverEvery: 1,
    splits: async () => [String(++listings)],
    open: (split, position, context) => arraySource({ [split]: [split] }).open(split, position, context),
    unlisted: async (_, { finished }) => (finished ? 'deleted' : 'read'),
  };
  await on.start(copying(spool).app);
  await until(() => cuts.length >= 5, 'five checkpoints with an era');
  const strays = cuts.flatMap(({ positions, splits }) => {
    const known = decode<Map<string, Map<string, boolean>>>(splits!).get('in')!;
    return [...positions].flatMap(([name, position]) => {
      const task = parseTask(name);
      if (task.kind !== 'split' || task.split === '$retired' || known.has(task.split)) return [];
      return decodeSplitPosition(position).records === 0 ? [name] : [];
    });
  });
  expect(strays).toEqual([]);
});

test('a file that was read before its folder was followed is not forgotten while no file at all is found', async () => {
  const folder = scratch();
  const path = saved(folder, 'backfill.txt', 'old\n');
  const { position } = await readAll(fileSource(folder, { format: 'text' }));
  const source = followed(folder);
  const fate = async (): Promise<string> => {
    await source.splits(contextWith());
    return source.unlisted!(path, { position, finished: true }, contextWith());
  };
  rmSync(path);
  expect(await fate()).toBe('read');
  saved(folder, 'live.txt', 'new\n');
  expect(await fate()).toBe('deleted');
});

test('files may go while the job is down, and one that comes back goes on where it was', async () => {
  const on = await stage();
  const [folder, away] = [scratch(), scratch()];
  const { app, lines, delivered } = copying(followed(folder));
  const [a, b] = [saved(folder, 'a.txt', 'a1\n'), saved(folder, 'b.txt', 'b1\n')];
  const worker = await on.start(app);
  await delivered(2);
  await worker.stop();
  rmSync(a);
  rmSync(b);
  await on.start(app);
  const client = await on.connect(app);
  await until(async () => (await client.status()).splits.length === 0, 'both to retire');
  renameSync(saved(away, 'b.txt', 'b1\nb2\n'), b);
  renameSync(saved(away, 'a.txt', 'a2\n'), a);
  await delivered(4);
  expect(lines()).toEqual(['a1', 'a2', 'b1', 'b2']);
});

test('a finished job starts without the files that it has read, but cannot follow one of them', async () => {
  const on = await stage();
  const root = scratch();
  mkdirSync(join(root, 'more'));
  const paths = [saved(root, 'a.txt', 'a\n'), join(root, 'more')];
  saved(paths[1]!, 'b.txt', 'b\n');
  const run = async (follow: boolean) => {
    const worker = await on.start(copying(fileSource(paths, { format: 'text', follow })).app);
    return worker.finished.finally(() => worker.stop());
  };
  await run(false);
  await expect(run(true)).rejects.toThrow(/a.txt to its end before it was set to follow, and cannot follow it now/);
  for (const path of [paths[0]!, join(paths[1]!, readdirSync(paths[1]!)[0]!)]) rmSync(path);
  expect(await run(false)).toMatchObject({ alreadyFinished: true });
});

test('a stream that the code drops holds no window open, and goes on where it was when it is named again', async () => {
  const on = await stage();
  const out = arraySink<{ start: number; value: number }>();
  const windows = (streams: string[]): Job => {
    const app = job('windows', { keyGroups: 2, checkpoint: { every: 100 } });
    const source = redisStreamSource(streams, { redis: on.redis.url, decode: ({ fields }) => Number(fields.time) });
    app
      .source('in', source, { eventTime: { of: (time) => time } })
      .keyBy(() => 'all')
      .window(tumbling(1000))
      .aggregate('count', count())
      .sink('out', out);
    return app;
  };
  const add = (stream: string, time: number) => on.redis.command('XADD', stream, '*', 'time', time);
  const run = async (streams: string[], results: number): Promise<void> => {
    const worker = await on.start(windows(streams));
    await until(() => out.records.length >= results, `${results} windows`);
    await worker.stop();
  };
  for (const stream of ['kept', 'dropped']) for (const time of [1, 1001]) await add(stream, time);
  await run(['kept', 'dropped'], 1);
  await add('dropped', 2002);
  await add('kept', 2001);
  await run(['kept'], 2);
  for (const stream of ['dropped', 'kept']) await add(stream, 3001);
  await run(['kept', 'dropped'], 3);
  expect(out.records.map(({ value }) => value)).toEqual([2, 2, 2]);
  expect(on.logged.join('\n')).toMatch(/no longer covers "dropped"/);
  expect((await (await on.connect('windows')).status()).splits.map(({ records }) => records)).toEqual([4, 4]);
});

test('a Kafka topic that the code no longer names is excluded, and a partition that has ended cannot be followed', async () => {
  const source = kafkaSource({ brokers: ['127.0.0.1:1'], topics: ['orders', /^audit-/] });
  const fateOf = (split: string) =>
    source.unlisted!(split, { position: { offset: 5 }, finished: false }, contextWith());
  expect(await Promise.all(['orders:0', 'audit-eu:3', 'clicks:0'].map(fateOf))).toEqual(['read', 'read', 'excluded']);
  await expect(source.checkFinished!('orders:0', { offset: 5, end: 5 }, contextWith())).rejects.toThrow(
    /cannot follow it now/,
  );
});

test('the coordinator reads the positions of the splits being read, and not of all that are done', async () => {
  const on = await stage();
  const { run } = Link.prototype;
  let most = 0;
  const spy = vi.spyOn(Link.prototype, 'run').mockImplementation(async function (this: Link, name, args, server) {
    const answer = await run.call(this, name, args, server);
    if (name === 'survey') most = Math.max(most, ((answer as { positions?: Buffer[] }).positions?.length ?? 0) / 2);
    return answer;
  });
  onTestFinished(() => spy.mockRestore());
  const names = range(0, 400).map((n) => String(n).padStart(3, '0'));
  const { app, lines } = copying(arraySource(Object.fromEntries(names.map((name) => [name, [name]]))), '1h');
  await (await on.start(app, { shards: 2 })).finished;
  expect(lines()).toEqual(names);
  expect(most).toBeGreaterThan(0);
  expect(most).toBeLessThan(100);
});
