import { job } from 'keyloom';
import { expect, test } from 'vitest';
import { account } from '../../checkpoint/recovery/bank-job.js';
import { heldScripts } from '../../support/held-scripts.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { stage, stageOn } from '../../support/running.js';
import { until } from '../../support/until.js';
import { openLedger } from './ledger.js';
import { type Quirks, standIn } from './stand-in.js';

const NO_INFO_IN_SCRIPTS: Quirks = { notInScripts: ['info'] };
const REDIS_CLOUD: Quirks = { ...NO_INFO_IN_SCRIPTS, hiddenFields: ['maxmemory', 'master_replid'] };

test.for<[string, Quirks]>([
  ['forbids INFO in scripts and hides its limit', REDIS_CLOUD],
  ['runs no script without keys', { needsKeys: true }],
])('a job runs on a service that %s', async ([, quirks]) => {
  const ledger = await openLedger(stageOn(await standIn(quirks)), 'managed');
  await ledger.busyDuring(() => ledger.setTimer(50));
  await ledger.expectExactBooks();
});

test.for<[string, string[], string]>([
  ['limit', [], 'maxmemory-policy volatile-lru'],
  ['limit and its policy', ['maxmemory_policy'], 'it does not tell its eviction policy'],
])('a service that hides its %s is warned of, in the log and the status', async ([, more, reason]) => {
  const s = stageOn(await standIn({ ...REDIS_CLOUD, hiddenFields: [...REDIS_CLOUD.hiddenFields!, ...more] }));
  await s.redis.behind.command('CONFIG', 'SET', 'maxmemory-policy', 'volatile-lru');
  const app = job('evicted', { actors: [account], keyGroups: 2 });
  await s.start(app);
  expect(s.logged).toContainEqual(expect.stringContaining(`may evict the job's state (${reason})`));
  expect(s.logged).toContainEqual(expect.stringContaining('a failover that loses writes may go unnoticed'));
  const { findings } = await (await s.connect(app)).status();
  expect(findings.map(({ title }) => title)).toContainEqual(expect.stringContaining("may evict the job's data"));
});

test('an ordinary Redis without a limit evicts nothing, whatever its policy, and is not warned of', async () => {
  const s = await stage({ args: ['--maxmemory-policy', 'volatile-lru'] });
  await s.start(job('roomy', { actors: [account], keyGroups: 2 }));
  expect(s.logged.filter((line) => /evict|failover/.test(line))).toEqual([]);
});

test.for<[string, Quirks]>([
  ['tells its limit only outside scripts', NO_INFO_IN_SCRIPTS],
  ['hides its limit', REDIS_CLOUD],
])('a source that fills a service that %s stops without waiting for a poll', async ([, quirks]) => {
  const [s, out, input, scripts] = [stageOn(await standIn(quirks)), arraySink<string>(), [] as string[], heldScripts()];
  const { behind } = s.redis;
  const memory = async (name: string): Promise<number> =>
    Number(new RegExp(`${name}:(\\d+)`).exec(await behind.command('OFNI', 'memory'))![1]);
  await behind.command('CONFIG', 'SET', 'maxmemory', (await memory('used_memory')) + 4_000_000);
  const app = job('prompt', { keyGroups: 4, checkpoint: { every: '1h' }, maxBacklogBytes: 2 ** 30 });
  const source = arraySource({ input }, { bounded: false, batch: 50 });
  let isOpen = false;
  const open: typeof source.open = (...args) => {
    isOpen = true;
    return source.open(...args);
  };
  app.source('in', { ...source, open }).sink('out', out);
  await s.start(app, { lease: '2m' });
  await until(() => isOpen, 'the reader');
  const polls = scripts.hold(({ name }) => name === 'poll' || name === 'read-levels');
  await until(() => polls.count > 0, 'the polls to be held');

  // Five times what fits.
  input.push(...Array.from({ length: 2000 }, (_, at) => String(at).padEnd(10_000)));
  const stored = () => behind.command<string>('HGET', 'keyloom:{prompt:0}:job', 'output').then(Number);
  await until(async () => (await stored()) > 2_000_000, 'Redis to fill');
  polls.release();
  // What is left in the end fits, and waits for the hourly checkpoint.
  await until(() => out.records.length >= 1500, 'most of the output');
  expect(out.records.slice(0, 1500).map(Number)).toEqual(input.slice(0, 1500).map(Number));
  expect(await memory('used_memory_peak')).toBeLessThan(12_000_000);
  expect(s.logged).toContainEqual(expect.stringContaining('Redis has reached its maxmemory'));
});

test('a service whose scripts cannot read the clock is refused in one sentence, before anything is written', async () => {
  const s = stageOn(await standIn({ notInScripts: ['time'], needsKeys: true }));
  await expect(s.start(job('clockless', { actors: [account] }))).rejects.toMatchObject({
    name: 'SetupError',
    message: expect.stringMatching(/^Redis at \S+ cannot run a job's scripts \(.*command.*\): see "Managed services"/),
  });
  expect(await s.redis.behind.command('DBSIZE')).toBe(0);
});
