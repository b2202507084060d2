import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { DeadLetter } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { bundle } from '../../support/bundle.js';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { tether } from '../../support/tether.js';
import { until } from '../../support/until.js';
import { type Poisoning, RECORDS } from './poisoned-job.js';

const PROGRAMS = [
  new URL('../../support/worker-process.ts', import.meta.url),
  new URL('./poisoned-job.ts', import.meta.url),
];

/** Runs one worker after another, as a process manager would. A stall is given up after seconds, not a minute. */
async function poisonedWith(poison: Poisoning['poison'], onFailureCrashesAt?: number) {
  const s = await stage();
  const output = join(scratch(), 'output');
  const [program, file] = await bundle(PROGRAMS, (_, text) =>
    text.replace('Math.max(MIN_STALL_LIMIT_MS, longestTimeoutMs)', '6000'),
  );
  const run = { log: '', deaths: 0, child: undefined as ChildProcess | undefined };
  onTestFinished(({ task }) => {
    run.child?.kill('SIGKILL');
    if (task.result?.state === 'fail') console.error(run.log);
  });
  const options = { redis: s.redis.url, checkpoints: s.checkpoints, lease: 1000 };
  /** Resolves to whether the worker saw the job finished. */
  const runOne = async (given = poison): Promise<boolean> => {
    const setup = JSON.stringify({ file, params: { poison: given, output, onFailureCrashesAt }, options });
    const args = ['--max-old-space-size=200', program!, setup];
    const child = tether(spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'pipe', 'ipc'] }));
    run.child = child;
    let isFinished = false;
    child.stderr!.on('data', (chunk) => {
      run.log += chunk;
    });
    child.on('message', ({ type, message }: { type: string; message: string }) => {
      if (type === 'failed') run.log += message;
      isFinished ||= type === 'finished';
      if (isFinished) child.kill('SIGTERM');
    });
    await once(child, 'exit');
    if (!isFinished) run.deaths++;
    return isFinished;
  };
  const finish = async (maxDeaths: number, given = poison): Promise<DeadLetter[]> => {
    while (!(await runOne(given))) expect(run.deaths).toBeLessThanOrEqual(maxDeaths);
    return (await s.connect('poisoned')).deadLetters();
  };
  const missing = (): number[] => {
    const written = new Set(existsSync(output) ? readFileSync(output, 'utf8').trim().split('\n').map(Number) : []);
    return Array.from({ length: RECORDS }, (_, n) => n).filter((n) => !written.has(n));
  };
  return { run, runOne, finish, missing };
}

const tenFrom = (first: number) => Array.from({ length: 10 }, (_, n) => first + n);
const crashed = (words: string) => ({ code: 'crashed', message: expect.stringContaining(words) });
const inStep = (letters: DeadLetter[], step: string) => letters.filter(({ operator }) => operator === step);

test('a crash costs what an error in the same place would, wherever it is', { timeout: 240_000 }, async () => {
  const { run, finish, missing } = await poisonedWith({
    11: ['map', 'rejection'],
    122: ['handler', 'rejection'],
    133: ['handler', 'rejection'],
    244: ['after await', 'exit'],
    355: ['output', 'exit'],
    466: ['window', 'rejection'],
    577: ['sink', 'exit'],
  });
  const letters = await finish(20);
  expect(missing()).toEqual([11, 122, 133, 244, 355, ...tenFrom(460), ...tenFrom(570)]);
  expect(letters).toHaveLength(7);
  expect(inStep(letters, 'numbers')).toMatchObject([{ value: 11, error: crashed('RangeError: Nobody handles 11.') }]);
  expect(inStep(letters, 'check').sort((a, b) => Number(a.value) - Number(b.value))).toMatchObject([
    { key: 'key-1', value: 122, retryable: true, error: crashed('an error that nothing caught') },
    { key: 'key-1', value: 133, error: { stack: expect.stringContaining('Nobody handles 133.') } },
    { key: 'key-2', value: 244, error: crashed('process.exit()') },
    { value: 355, place: expect.stringContaining('in map()'), error: crashed('process.exit()') },
  ]);
  expect(inStep(letters, 'tens')).toMatchObject([{ value: { start: 460 }, error: crashed('Nobody handles 466.') }]);
  expect(inStep(letters, 'out')).toMatchObject([{ value: tenFrom(570), error: crashed('process.exit()') }]);
  expect(run.log).toMatch(/While it ran a record of 'check' for the key \\?"key-2\\?"/);
});

test('records in a row that crash a sink are all found', { timeout: 240_000 }, async () => {
  const { finish, missing } = await poisonedWith({ 5: ['sink', 'exit'], 15: ['sink', 'exit'], 25: ['sink', 'exit'] });
  expect(await finish(9)).toHaveLength(3);
  expect(missing()).toEqual([...tenFrom(0), ...tenFrom(10), ...tenFrom(20)]);
});

test('a sink that gathers its records has none of them blamed', async () => {
  const { run, runOne, finish, missing } = await poisonedWith({ 5: ['full buffer', 'exit'] });
  while (!run.log.includes('only a trial')) expect(await runOne()).toBe(false);
  expect(await finish(6, {})).toEqual([]);
  expect(missing()).toEqual([]);
});

test.each([
  ['heap', 'ran out of memory', 5],
  ['loop', 'blocked by code that did not return', 2],
  ['native', 'died on the spot', 12],
] as const)('a record that crashes its worker by %s is set aside', async (way, words, maxDeaths) => {
  const { finish, missing } = await poisonedWith({ 5: ['handler', way] });
  expect(await finish(maxDeaths)).toMatchObject([{ operator: 'check', key: 'key-0', value: 5, error: crashed(words) }]);
  expect(missing()).toEqual([5]);
});

test('a worker that is killed again and again blames no record, not even the only one that runs', async () => {
  const { run, runOne, finish, missing } = await poisonedWith({ 0: ['after await', 'hang'] });
  for (let kills = 1; kills <= 8; kills++) {
    const ended = runOne();
    await until(() => run.log.split('It hangs.').length > kills, 'the handler');
    run.child!.kill('SIGKILL');
    await ended;
  }
  expect(run.log).toContain('notes what it runs');
  expect(await finish(8, {})).toEqual([]);
  expect(missing()).toEqual([]);
});

test('a line that crashes the parse function of a file is set aside', async () => {
  const { finish, missing } = await poisonedWith({ 5: ['parse', 'rejection'] });
  expect(await finish(4)).toMatchObject([
    { value: '5', place: expect.stringMatching(/line 6$/), error: crashed('Nobody handles 5.') },
  ]);
  expect(missing()).toEqual([5]);
});

test('onFailure takes over a record that crashes its worker, unless it crashes too', async () => {
  const { finish, missing } = await poisonedWith({ 5: ['handler', 'exit'], 7: ['handler', 'exit'] }, 7);
  expect(await finish(10)).toMatchObject([
    { value: 7, error: { ...crashed('onFailure failed'), cause: crashed('process.exit()') } },
  ]);
  expect(missing()).toEqual([7]);
});
