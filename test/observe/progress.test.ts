import type { JobStatus } from 'keyloom';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import type { KeyGroup } from '../../src/engine/key-group.js';
import { Mailbox } from '../../src/engine/mailbox.js';
import { ErrorCounts } from '../../src/engine/metrics/error-counts.js';
import { FailureWindow } from '../../src/observe/failure-window.js';
import { MailboxWaits } from '../../src/observe/mailbox-waits.js';
import { MAX_ENTRIES_ON_COMMIT, SinkMeter } from '../../src/observe/meters.js';
import type { StatusInputs } from '../../src/observe/status-inputs.js';
import { trendOf } from '../../src/observe/trend.js';
import { type Death, suspectToText } from '../../src/storage/redis/crash-notes.js';
import { type Given, type GivenNodes, historyOf, NOW, reportOf, statusOf } from './status-inputs.js';

const briefly = ({ findings }: JobStatus): string[] =>
  findings.map(({ severity, kind, node }) => `${severity} ${kind}${node ? ` ${node}` : ''}`);
const series = (length: number, at: (n: number) => number): number[] => Array.from({ length }, (_, n) => at(n));

const queue = (seconds: number, amountTrend: 'rising' | 'level' | 'falling', waiting = 1000): Given => ({
  stalledBytes: 50_000,
  health: { oldestWaitingMs: seconds * 1000, waiting, ageTrend: 'rising', amountTrend },
});
const lagging = (amountTrend: 'rising' | 'level' | 'falling', perSecond: Given['perSecond'] = {}): Given => ({
  perSecond,
  lag: { amount: 50_000, unit: 'records' },
  health: { amountTrend },
});
const failed = (count: number, total: number) => ({
  total,
  failed: count,
  commonest: { count, error: 'no amount', key: 'ann' },
});
const holding = (deadLetters: number, frames = 0): Partial<StatusInputs> => ({
  groups: [{ stateBytes: 0, deadLetters, timerKeys: 0, frames, watermarks: new Map() }],
});
const paused = { backpressuredMs: 900 };
const busy = { busyMs: 1000 };
const retried = { key: 'ann', messages: 1, bytes: 1100, failures: 2, error: 'timed out' };

describe('a job gets', () => {
  test.each<[string, GivenNodes, string[], Partial<StatusInputs>?]>([
    ['nothing while it keeps up', {}, []],
    ['nothing for a step that is always busy, and keeps up', { first: { perSecond: busy } }, []],
    [
      'nothing for busy nodes whose records are old from a long call before them',
      {
        second: { perSecond: busy, latencies: [[9, 9e4]], stalledBytes: 9 },
        out: { perSecond: busy, latencies: [[9, 2e5]] },
      },
      [],
      { outputBytes: 9 },
    ],
    ['nothing for a short wait', { first: queue(5, 'rising') }, []],
    ['nothing for a few messages behind a slow one', { first: queue(20, 'rising', 2) }, []],
    [
      'nothing for an old queue that shrinks',
      { first: { ...queue(600, 'falling'), latencies: [[9, 6e5]], perSecond: busy } },
      [],
    ],
    [
      'a bottleneck for a queue that grows, however idle its step',
      { second: queue(12, 'rising') },
      ['warning bottleneck second'],
    ],
    ['a bottleneck for a long wait that does not end', { first: queue(70, 'level', 1) }, ['warning bottleneck first']],
    [
      'a bottleneck for each step that falls behind',
      { first: queue(12, 'rising'), second: queue(12, 'rising') },
      ['warning bottleneck first', 'warning bottleneck second'],
    ],
    [
      'a bottleneck for a queue that only shrinks while the source is paused',
      { in: { perSecond: paused }, first: queue(70, 'falling') },
      ['warning bottleneck first'],
    ],
    [
      'nothing while it is full because its source is catching up',
      { in: lagging('falling', paused), first: { ...queue(70, 'level'), perSecond: busy } },
      [],
    ],
    [
      'a bottleneck while it is full and its source falls behind',
      { in: lagging('rising', paused), first: { ...queue(70, 'level'), perSecond: busy } },
      ['warning bottleneck first'],
    ],
    [
      'a finding for a source that falls behind for no known cause',
      { in: lagging('rising') },
      ['warning falling-behind in'],
    ],
    ['a critical one if it reads nothing', { in: lagging('rising', { in: 0 }) }, ['critical falling-behind in']],
    ['a bottleneck for a sink that falls behind', { out: queue(12, 'rising') }, ['warning bottleneck out']],
    [
      'none for a sink whose records were old when they came',
      { second: queue(90, 'rising'), out: queue(91, 'rising') },
      ['warning bottleneck second'],
    ],
    [
      'a finding when it is full for no known cause',
      { in: { perSecond: paused } },
      ['warning falling-behind'],
      { outputBytes: 2e6, history: historyOf({ outputBytes: 2e6 }) },
    ],
    [
      'a finding when messages wait in a group that no worker runs',
      {},
      ['warning falling-behind'],
      { ...holding(0, 3), assigned: [], history: historyOf({ backlogBytes: 500 }) },
    ],
    ['none while a group changes hands', {}, [], { ...holding(0, 3), assigned: [], history: historyOf({}) }],
    [
      'a finding for a worker that has stopped reporting',
      {},
      ['critical unresponsive-worker'],
      { sessions: new Map([['one', reportOf({}, NOW - 20_000)]]) },
    ],
    ['nothing for a retry now and then', { first: { health: { retries: failed(30, 1000) } } }, []],
    [
      'a warning when most attempts fail',
      { first: { health: { retries: failed(600, 1000) } } },
      ['warning failing-step first'],
    ],
    [
      'a critical finding when all do',
      { first: { health: { retries: failed(99, 100) } } },
      ['critical failing-step first'],
    ],
    [
      'a warning for a key that waits long for its third try',
      { first: { health: { failingKeys: { count: 1, worst: retried } } } },
      ['warning failing-step first'],
    ],
    [
      'a critical finding if nothing else gets done',
      { first: { perSecond: { in: 0 }, health: { failingKeys: { count: 1, worst: retried } } } },
      ['critical failing-step first'],
    ],
    ['nothing for one dead letter', { first: { health: { deadLetters: failed(1, 1) } } }, [], holding(1)],
    [
      'a warning for many',
      { in: { health: { deadLetters: failed(200, 1000) } } },
      ['warning dead-letters in'],
      holding(200),
    ],
    [
      'a critical finding for a sink that rejects all',
      { out: { health: { deadLetters: failed(9, 9) } } },
      ['critical dead-letters out'],
      holding(9),
    ],
    ['nothing once they are discarded', { out: { health: { deadLetters: failed(9, 9) } } }, []],
    ['a warning before they fill it', {}, ['warning dead-letters-full'], { deadLetterBytes: 9e5 }],
    [
      'one finding when they have',
      { in: lagging('rising', { in: 0, ...paused }), first: { stalledBytes: 10 } },
      ['critical dead-letters-full'],
      { deadLetterBytes: 2e6, history: historyOf({}) },
    ],
    [
      'a finding when it has finished with nothing but dead letters',
      {},
      ['critical dead-letters'],
      { ...holding(40), state: 'finished', sessions: new Map() },
    ],
  ])('%s', (_, nodes, expected, inputs) => {
    expect(briefly(statusOf(nodes, inputs))).toEqual(expected);
  });
});

describe('workers that die', () => {
  const death = (secondsAgo: number, more: Partial<Death> = {}): Death => ({
    instance: 'i',
    session: 's',
    at: NOW - 1000 * secondsAgo,
    report: undefined,
    isSettled: false,
    ...more,
  });
  const report = { cause: 'exit', suspect: suspectToText({ step: 'first', name: 'the key "ann"', call: 0 }) } as const;

  test.each<[string, Death[], string[]]>([
    ['are routine if they were killed together', [death(5), death(5), death(5)], []],
    ['are critical if it goes on', [death(5), death(15), death(25)], ['critical workers-crashing']],
    ['are routine again when it has ended', [death(70), death(80), death(90)], []],
    ['are a warning if one says why', [death(5, { report })], ['warning workers-crashing first']],
    [
      'are over once a dead letter has settled it',
      [death(5, { report, isSettled: true }), death(9), death(15), death(25)],
      [],
    ],
  ])('%s', (_, deaths, expected) => {
    expect(briefly(statusOf({}, { deaths }))).toEqual(expected);
  });

  test('are told of with their work and their cause', () => {
    expect(statusOf({}, { deaths: [death(5), death(9, { report })] }).findings[0]!.detail).toBe(
      'Workers have died 2 times in the last 5 minutes, last 5 s ago. One was running the key "ann". A worker was ended by a call of process.exit()',
    );
  });
});

describe('the reports of an older version', () => {
  const older = { in: { health: null }, first: { health: null }, second: { health: null }, out: { health: null } };

  test('give no verdict, and are diagnosed as before', () => {
    const status = statusOf({
      ...older,
      first: { health: null, stalledBytes: 9, perSecond: busy, latencies: [[9, 5000]] },
    });
    expect(status.nodes.map(({ progress }) => progress)).toEqual([null, null, null, null]);
    expect(briefly(status)).toEqual(['warning bottleneck first']);
    expect(JSON.parse(JSON.stringify(status))).toEqual(status);
  });

  test('do not hide what a newer worker has seen', () => {
    const sessions = new Map([
      ['one', reportOf(older)],
      ['two', reportOf({ first: queue(12, 'rising') })],
    ]);
    expect(briefly(statusOf({}, { sessions }))).toEqual(['warning bottleneck first']);
  });
});

test('one failure in a quiet worker is set against the work of all', () => {
  const sessions = new Map([
    ['one', reportOf({})],
    ['two', reportOf({ first: { health: { deadLetters: failed(5, 5) } } })],
  ]);
  expect(briefly(statusOf({}, { sessions, ...holding(5) }))).toEqual([]);
});

test('the headline has the rate of one step, and the longest tail of any node', () => {
  const { current } = statusOf({
    first: { perSecond: { in: 130, retries: 30 } },
    second: { latencies: [[100, 1200]] },
    out: {
      latencies: [
        [95, 20],
        [5, 14_000],
      ],
    },
  });
  expect(current).toMatchObject({ processedPerSecond: 230, busiestStepPerSecond: 100, latency: { p99Ms: 1495 } });
  expect(current.worstLatency).toEqual({ p50Ms: 1250, p99Ms: 14_000, node: 'out' });
});

test.each([
  ['unknown', [1, 2, 3]],
  ['rising', series(30, (n) => 10 * n + (n % 5) * 12)],
  ['level', series(30, (n) => 100 + (n % 5) * 40)],
  ['level', series(30, () => 7)],
  ['falling', series(30, (n) => 1000 - 10 * n + (n % 5) * 12)],
  ['falling', series(12, (n) => (n < 3 ? 300 * n : 1000 - 10 * n))],
])('a trend is %s through bursts and noise', (trend, readings) => {
  expect(trendOf(readings)).toBe(trend);
});

test('the commonest error is found among many that differ, with its latest example', () => {
  const counts = new ErrorCounts();
  for (let n = 0; n < 300; n++) {
    counts.add('other', { name: 'Error', message: 'x'.repeat(n) });
    if (n > 100 && n % 2 === 1)
      for (const _ of [1, 2])
        counts.add(`key-${n}`, { name: 'TypeError', message: `order a${n}f of '${'b'.repeat(n % 9)}' is bad` });
  }
  expect(counts.commonest).toMatchObject({ count: 200, name: 'TypeError', key: 'key-299' });
});

test('failures are remembered through a quiet time, until good work displaces them', () => {
  const window = new FailureWindow(true);
  const lettersAt = (seconds: number, input: number) =>
    window.endPeriod(seconds * 1000, { attempts: input, input, timers: 0, output: 0 }, new ErrorCounts()).deadLetters;
  for (let n = 1; n <= 4; n++) {
    window.addDeadLetter({ key: 'ann', error: { name: 'Error', message: 'no amount' } });
    lettersAt(60 * n, n);
  }
  expect(lettersAt(600, 4)).toMatchObject({ failed: 4, total: 4 });
  expect(lettersAt(601, 104)).toMatchObject({ failed: 0, total: 100 });
});

test('retries that have stopped are forgotten, however little has happened since', () => {
  const window = new FailureWindow(true);
  const errors = new ErrorCounts();
  for (let n = 0; n < 50; n++) errors.add('ann', { name: 'Error', message: 'down' });
  const done = { attempts: 51, input: 1, timers: 0, output: 0 };
  expect(window.endPeriod(1000, done, errors).retries.failed).toBe(50);
  expect(window.endPeriod(12_000, done, new ErrorCounts()).retries.failed).toBe(0);
});

test("old records count as a sink's wait only while it cannot take all that is ready", async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const meter = new SinkMeter();
  const waitAfter = async (frames: number): Promise<number> => {
    await meter.time(async () => vi.advanceTimersByTime(2000));
    meter.delivered(new Array(frames).fill([NOW - 90_000, 1]), NOW);
    return meter.oldestWaitingMs(NOW);
  };
  expect([await waitAfter(3), await waitAfter(3)]).toEqual([2000, 2000]);
  expect([await waitAfter(MAX_ENTRIES_ON_COMMIT), await waitAfter(MAX_ENTRIES_ON_COMMIT)]).toEqual([4000, 6000]);
  vi.advanceTimersByTime(1000);
  expect(meter.oldestWaitingMs(NOW)).toBe(0);
});

test('a mailbox entry is as old as the first look that found it, and a due timer as old as its time', () => {
  const group = { mailbox: new Mailbox(0, 0), clockIndex: { earliest: -Infinity } };
  const waits = new MailboxWaits();
  const oldestAt = (now: number): number => waits.measure([group as KeyGroup], now).oldestWaitingMs;
  group.mailbox.receive(1, Buffer.alloc(1));
  expect(oldestAt(1000)).toBe(0);
  group.mailbox.receive(2, Buffer.alloc(1));
  expect(oldestAt(2000)).toBe(1000);
  group.mailbox.finishEntry();
  expect(oldestAt(5000)).toBe(3000);
  group.mailbox.finishEntry();
  expect(oldestAt(6000)).toBe(0);
  group.clockIndex.earliest = 6500;
  expect(oldestAt(7000)).toBe(500);
});
