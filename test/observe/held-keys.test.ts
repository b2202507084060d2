import { setTimeout as sleep } from 'node:timers/promises';
import { actor, type HandlerOptions, type JobStatus, job, type KeyQueue } from 'keyloom';
import { describe, expect, test } from 'vitest';
import type { HeldKeys, WaitingKeys } from '../../src/observe/status.js';
import { TroubleLog } from '../../src/observe/trouble-log.js';
import { arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { findingOf, flowing, SAFE_REDIS, statusWhere } from './flowing.js';
import { type Given, historyOf, reportOf, statusOf } from './status-inputs.js';

const briefly = ({ findings }: JobStatus): string[] => findings.map(({ severity, kind }) => `${severity} ${kind}`);
const nodeOf = ({ nodes }: JobStatus, id: string) => nodes.find((node) => node.id === id)!;
const forever = { attempts: Infinity, delay: 20, maxDelay: 100 };

test('keys that are paused, rate-limited, full or handled by onFailure are told of, and not as overload', async () => {
  const { start, connect, logged } = await stage(SAFE_REDIS);
  const slow = (name: string, options: HandlerOptions) =>
    actor(name, { ...options, handlers: { take: (_, _text: string) => sleep(40) } });
  const limited = slow('limited', { rateLimit: { max: 5, per: 500 } });
  const shared = slow('shared', { jobRateLimit: { max: 5, per: 500 } });
  const hook = actor('hook', {
    retry: forever,
    maxWaitingBytes: 8192,
    handlers: {
      take(ctx, _text: string) {
        if (ctx.key === 'dead') throw new Error('No route.');
      },
    },
  });
  const saga = actor('saga', {
    retry: { attempts: 1 },
    handlers: { charge: () => Promise.reject(new Error('No provider.')) },
    onFailure() {},
  });
  const app = job('tenants', { keyGroups: 4, checkpoint: false, actors: [limited, shared, hook, saga] });
  const worker = await start(app, { port: 0 });
  const client = await connect(app);
  await client.pause(hook, 'idle');
  await client.pause(hook, 'asleep');
  await client.send(hook, 'asleep').take('x'.repeat(5000));
  await client.send(hook, 'dead').take('x'.repeat(10_000));
  await client.send(saga, 'ann').charge();
  for (const each of [limited, shared])
    await Promise.all(Array.from({ length: 1500 }, () => client.send(each, 'busy').take('hello')));

  const status = await until(async () => {
    await Promise.all(Array.from({ length: 20 }, () => client.call(hook, 'well').take('hello')));
    const status = await client.status();
    const [{ startedAt, reportedAt }] = status.workers as [JobStatus['workers'][0]];
    return nodeOf(status, 'hook').failingKeys && reportedAt > startedAt + 4500 && status;
  }, 'a failing key, and the diagnosis of load to begin');
  expect(briefly(status), JSON.stringify(status.findings)).toEqual([
    'warning failing-step',
    'warning full-key',
    'warning paused-keys',
  ]);
  const [failing, full, paused] = status.findings;
  expect(failing).toMatchObject({ title: "The key 'dead' keeps failing in 'hook'." });
  expect(full!.detail).toMatch(/because it is retrying after \d+ failures \(No route.\)\. Its own senders wait/);
  expect(full!.advice).toContain('`keyloom skip hook dead`');
  expect(paused!.advice).toContain('`keyloom resume hook asleep`');
  for (const id of ['limited', 'shared']) {
    expect(nodeOf(status, id)).toMatchObject({
      progress: 'keeping-up',
      longestQueue: null,
      heldKeys: { count: 1, paused: null, rateLimited: { count: 1, largest: { key: 'busy', failures: 0 } } },
    });
    expect(nodeOf(status, id).waitingBytes).toBeLessThan(nodeOf(status, id).heldKeys!.bytes);
  }
  const { heldKeys } = nodeOf(status, 'hook');
  expect(heldKeys).toMatchObject({ count: 2, paused: { count: 1, messages: 1 }, full: { count: 1 } });
  expect(heldKeys!.bytes).toBeGreaterThan(12_000);
  expect(status.workers[0]!.heldBytes).toBeGreaterThan(heldKeys!.bytes);
  expect(nodeOf(status, 'saga')).toMatchObject({ retries: 1, deadLetters: 0 });

  const names = ['held_keys', 'paused_keys', 'full_keys', 'rate_limited_keys', 'held_bytes'];
  const values = await Promise.all(names.map((name) => metric(worker, `keyloom_${name}`, 'operator="hook"')));
  expect(values).toEqual([2, 1, 1, 0, heldKeys!.bytes]);
  expect(await metric(worker, 'keyloom_rate_limited_keys')).toBe(2);
  expect(await metric(worker, 'keyloom_held_limit_bytes')).toBe(8 * status.maxBacklogBytes);
  expect(logged.filter((line) => line.includes('is full'))).toEqual([expect.stringContaining("'dead' of 'hook'")]);
  expect(logged).toContain(
    "1 attempt in 'saga' failed, to be retried or handed to onFailure. The error (key 'ann'): No provider.",
  );

  await client.pause(hook, 'dead');
  const quiet = await statusWhere(
    client,
    'the pause',
    (status) => nodeOf(status, 'hook').heldKeys?.paused?.count === 2,
  );
  expect(nodeOf(quiet, 'hook').failingKeys).toBeNull();
  await Promise.all([client.skip(hook, 'dead'), client.resume(hook, 'asleep')]);
  await statusWhere(client, 'the keys to be free', (status) => nodeOf(status, 'hook').heldKeys === null);
});

test('a paused key is named when it stops a source, a watermark or the end of a job', async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const eventTime = { of: (n: number) => 1.7e12 + n };
  const endless = job('endless', { keyGroups: 4, checkpoint: false });
  endless
    .source(
      'in',
      flowing((n) => n),
      { eventTime },
    )
    .keyBy((n) => (n % 2 ? 'odd; rm' : 'even'))
    .process('enrich', { maxWaitingBytes: 2048, onRecord() {} });
  const bounded = job('bounded', { keyGroups: 4, checkpoint: false });
  bounded
    .source('in', arraySource({ only: [1] }))
    .keyBy(() => 'ann')
    .process('charge', { retry: forever, onRecord: () => Promise.reject(new Error('Down.')) });
  await Promise.all([start(endless), start(bounded)]);
  const [first, second] = await Promise.all([connect(endless), connect(bounded)]);
  await Promise.all([first.pause('enrich', 'odd; rm'), second.pause('charge', 'ann')]);

  const { status, detail, advice } = await findingOf(first, 'full-key', 'enrich');
  expect(briefly(status)).toEqual(['critical full-key', 'warning paused-keys']);
  expect(detail).toContain("because it is paused. Its senders wait, and the source 'in' is paused for all keys.");
  expect(advice).toContain('`keyloom resume enrich KEY`');
  expect(status.findings[1]!.detail).toContain("The key 'odd; rm' holds back the watermark");
  expect((await findingOf(second, 'paused-keys', 'charge')).detail).toContain('The job cannot finish');

  await first.resume('enrich', 'odd; rm');
  await statusWhere(first, 'the findings to go', ({ findings }) => findings.length === 0);
});

const largest: KeyQueue = {
  key: 'ann',
  messages: 900,
  bytes: 90_000,
  failures: 0,
  error: null,
  waitsFor: 'rate-limit',
};
const waiting = (more?: Partial<WaitingKeys>): WaitingKeys => ({
  ...{ count: 1, messages: 900, bytes: 90_000, backlogBytes: 2048, oldestWaitingMs: 5000 },
  ...{ largest, holdsWatermark: null, ...more },
});
const held = (keys: Partial<HeldKeys>): HeldKeys => ({
  ...{ count: 1, bytes: 88_000, paused: null, rateLimited: null, full: null },
  ...keys,
});
const holding = (keys: Partial<HeldKeys>, stalledBytes = 2048): Given => ({
  stalledBytes,
  health: { heldKeys: held(keys) },
});
const full = { count: 1, largest, refuses: false, pausedSources: ['in'] };

describe('the diagnosis', () => {
  test('tells of a rate limit once its wait is long', () => {
    expect(briefly(statusOf({ first: holding({ rateLimited: waiting() }) }))).toEqual([]);
    const long = statusOf({ first: holding({ rateLimited: waiting({ oldestWaitingMs: 61_000 }) }) });
    expect(briefly(long)).toEqual(['warning rate-limited']);
  });

  test.each([
    ['rateLimited', 'warning rate-limited'],
    ['paused', 'critical paused-keys'],
  ])('blames a job that is full of %s keys on them, and names no bottleneck', (cause, finding) => {
    const first = holding({ [cause]: waiting({ count: 500, backlogBytes: 1.1e6 }) }, 1.1e6);
    const status = statusOf(
      { in: { perSecond: { backpressuredMs: 900 } }, first },
      { history: historyOf({ backlogBytes: 1.1e6 }) },
    );
    expect(briefly(status)).toEqual([finding]);
    expect(status.findings[0]!.detail).toContain("fills the job's backlog");
  });

  test('blames the lag of a source on the full key that pauses it', () => {
    const source: Given = {
      perSecond: { busyMs: 600 },
      lag: { amount: 50_000, unit: 'records' },
      health: { amountTrend: 'rising' },
    };
    expect(briefly(statusOf({ in: source }))).toEqual(['warning bottleneck']);
    expect(briefly(statusOf({ in: source, first: holding({ full, rateLimited: waiting() }) }))).toEqual([
      'warning full-key',
    ]);
  });

  test('adds up the workers, warns of the fullest budget, and tolerates an older worker', () => {
    const report = (bytes: number, key: string) => ({
      ...reportOf({ first: holding({ bytes, rateLimited: waiting({ largest: { ...largest, key, bytes } }) }) }),
      held: { bytes, maxBytes: 1e6 },
    });
    const statusAt = (bytes: number) =>
      statusOf(
        {},
        {
          sessions: new Map(Object.entries({ one: report(1e5, 'ann'), two: report(bytes, 'bob'), old: reportOf({}) })),
        },
      );
    expect(briefly(statusAt(3e5))).toEqual([]);
    const status = statusAt(4.5e5);
    expect(status.findings).toMatchObject([
      { kind: 'held-bytes', node: 'first', detail: expect.stringContaining("'bob'") },
    ]);
    expect(nodeOf(status, 'first').heldKeys).toMatchObject({ count: 2, bytes: 5.5e5, rateLimited: { messages: 1800 } });
    expect(status.workers.map(({ heldBytes }) => heldBytes)).toEqual([1e5, 4.5e5, null]);
  });
});

test('keys that become full are logged at most once a minute, and one that stays full only once', () => {
  const lines: string[] = [];
  const say = (line: string): void => void lines.push(line);
  const log = new TroubleLog({ info: say, warn: say, error: say });
  const tell = (seconds: number, isNew: boolean): number => {
    const newlyFull = isNew ? { count: 1, example: largest } : undefined;
    const { health } = reportOf({ first: { health: { heldKeys: held({ full }), newlyFull } } }).nodes[1]!;
    log.tellWaiting('first', health!, seconds * 1000);
    return lines.length;
  };
  expect([tell(0, true), tell(1, true), tell(59, false), tell(61, false), tell(200, false)]).toEqual([1, 1, 1, 2, 2]);
});
