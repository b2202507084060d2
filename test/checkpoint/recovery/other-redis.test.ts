import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, job, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Archive } from '../../../src/checkpoint/archive.js';
import { refuseIfRunElsewhere } from '../../../src/checkpoint/recovery/other-redis.js';
import { resetJob } from '../../../src/checkpoint/recovery/reset.js';
import { FolderStore } from '../../../src/checkpoint/stores/folder-store.js';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { Keys } from '../../../src/storage/redis/keys.js';
import { Link } from '../../../src/storage/redis/link.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const counter = actor('counter', {
  state: { count: value(0) },
  handlers: { add: (ctx) => ctx.state.count.update((count) => count + 1) },
});
const counts = () => job('counts', { actors: [counter], keyGroups: 2, checkpoint: { every: '1h' } });
const ELSEWHERE = /The job 'counts' is running on another Redis \(Redis at redis:\/\/127/;

async function runningBesideAnEmptyRedis() {
  const [first, second] = await Promise.all([stage(), stage()]);
  const worker = await first.start(counts());
  const client = await first.connect('counts');
  await client.call(counter, 'k', { durable: true }).add();
  return { first, second, worker, client, shared: { checkpoints: first.checkpoints } };
}

test('while a job runs, no start and no reset on another Redis takes its store over', async () => {
  const { first, second, client, shared } = await runningBesideAnEmptyRedis();
  const { location } = await client.savepoint();
  const [servers, store, ending] = [
    await Servers.open(second.redis.url),
    await openStore(first.checkpoints),
    new AbortController(),
  ];
  onTestFinished(() => void [ending.abort(), servers.close(), store.close()]);
  const openArchive = async () => new Archive(store, 'counts');
  await expect(second.start(counts(), shared)).rejects.toThrow(ELSEWHERE);
  const attempts = [
    second.start(counts(), { ...shared, fresh: true }),
    second.start(counts(), { ...shared, fresh: true, from: location }),
    resetJob({ job: 'counts', servers, signal: ending.signal, openArchive, confirm: async () => {} }),
  ];
  await Promise.all(attempts.map((attempt) => expect(attempt).rejects.toThrow(ELSEWHERE)));

  expect(await second.redis.command('KEYS', '*:job')).toEqual([]);
  await client.call(counter, 'k', { durable: true }).add();
  expect(await client.state(counter, 'k')).toEqual({ count: 2 });
  expect(first.logged.join('\n')).not.toMatch(/joins the job again|restoring/);
});

test('a job whose Redis is gone moves to another, and its old worker is refused when that Redis returns', async () => {
  const { first, second, worker, shared } = await runningBesideAnEmptyRedis();
  await first.redis.kill();
  await Promise.all([second.start(counts(), shared), second.start(counts(), shared)]);
  const client = await second.connect('counts');
  await client.call(counter, 'k', { durable: true }).add();

  await first.redis.restart({ data: 'empty' });
  await expect(worker.stopped).rejects.toThrow(ELSEWHERE);
  await client.call(counter, 'k', { durable: true }).add();
  expect(await client.state(counter, 'k')).toEqual({ count: 3 });
  expect(second.logged.filter((line) => line.includes('restoring checkpoint'))).toHaveLength(1);
});

test('nobody is asked or waited for when the same Redis comes back empty, or after a stop with a savepoint', async () => {
  const { first, second, worker, client, shared } = await runningBesideAnEmptyRedis();
  const puts = vi.spyOn(FolderStore.prototype, 'put');
  onTestFinished(() => puts.mockRestore());
  await first.redis.restart({ data: 'empty' });
  await until(() => first.logged.join().includes('restoring checkpoint'), 'the restore');
  await worker.stop();
  await first.redis.restart({ data: 'empty' });
  await first.start(counts());
  const { location } = await client.stopWithSavepoint();
  await second.start(counts(), { ...shared, from: location });
  expect(await (await second.connect('counts')).state(counter, 'k')).toEqual({ count: 1 });
  expect(puts.mock.calls.filter(([name]) => name.endsWith('-question'))).toEqual([]);
});

test('the same address on another machine is not taken for the same Redis', async () => {
  const { first, worker } = await runningBesideAnEmptyRedis();
  await worker.stop();
  const folder = join(first.checkpoints, 'counts/generations');
  const note = join(folder, readdirSync(folder)[0]!);
  writeFileSync(note, JSON.stringify({ ...JSON.parse(readFileSync(note, 'utf8')), host: 'staging' }));
  await first.redis.restart({ data: 'empty' });
  const archive = new Archive(await openStore(first.checkpoints), 'counts');
  const answering = setInterval(async () => archive.answer(await archive.newestGeneration()), 50);
  await expect(first.start(counts()).finally(() => clearInterval(answering))).rejects.toThrow('as seen from staging');
});

test('a worker is not refused because another has just moved the job to its own Redis', async () => {
  const { first, worker } = await runningBesideAnEmptyRedis();
  await worker.stop();
  const archive = new Archive(await openStore(first.checkpoints), 'counts');
  const noted = await archive.newestGeneration();
  const note = (await archive.generationNote(noted))!;
  await first.redis.restart({ data: 'empty' });
  await first.start(counts());
  // What a worker holds that read the store just before the other one's restore.
  vi.spyOn(archive, 'generationNote').mockResolvedValue({ ...note, redis: 'redis://former' });
  const [servers, ending] = [await Servers.open(first.redis.url), new AbortController()];
  onTestFinished(() => void [ending.abort(), servers.close()]);
  const { signal } = ending;
  const home = new Link({ servers, keys: new Keys('counts'), signal });
  const claimant = { job: 'counts', archive, redis: servers.shown, home, signal };
  await expect(refuseIfRunElsewhere(claimant, noted)).resolves.toBeUndefined();
});
