import { actor, job, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { InvariantError } from '../../src/base/invariants.js';
import { Archive } from '../../src/checkpoint/archive.js';
import { Recovery } from '../../src/checkpoint/recovery/recovery.js';
import { Uploader } from '../../src/checkpoint/uploader.js';
import { Engine } from '../../src/engine/engine.js';
import { HealthWatch } from '../../src/observe/health-watch.js';
import { Keys } from '../../src/storage/redis/keys.js';
import { SplitFeed } from '../../src/streams/split-feed.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';

const counter = actor('counter', {
  state: { total: value(0) },
  handlers: { add: (ctx) => ctx.state.total.update((total) => total + 1) },
});
const counting = () => job('counting', { actors: [counter], keyGroups: 2, checkpoint: { every: 50 } });
const broken = new InvariantError('some-rule', 'a test broke it');

/** Makes the next call of a method throw, so that a retry or a rejoin would succeed and hide the error. */
function breakOnce(prototype: object, method: string, before: () => unknown = () => {}): void {
  const spy = vi.spyOn(prototype as Record<string, () => unknown>, method).mockImplementationOnce(() => {
    const waiting = before();
    if (waiting instanceof Promise) return waiting.then(() => Promise.reject(broken));
    throw broken;
  });
  onTestFinished(() => spy.mockRestore());
}

async function logging() {
  const [s, errors] = [await stage(), [] as string[]];
  const log = { info() {}, warn() {}, error: (message: string) => void errors.push(message) };
  const endSessions = () => s.redis.command('DEL', `${new Keys('counting').shard}:sessions`);
  return { s, errors, log, endSessions };
}

test.each([
  ['a turn', Engine.prototype, 'turn'],
  ['the end of a commit', Engine.prototype, 'committed'],
  ["a worker's part in a checkpoint", Uploader.prototype, 'prepare'],
  ["the coordinator's part in a checkpoint", Archive.prototype, 'writeManifest'],
  ['the gathering of metrics', HealthWatch.prototype, 'endPeriod'],
])('an invariant that breaks in %s is logged as an error and ends the worker', async (_, prototype, method) => {
  const { s, errors, log } = await logging();
  const worker = await s.start(counting(), { log });
  const client = await s.connect('counting');
  breakOnce(prototype, method);
  await client.send(counter, 'k').add();
  await expect(worker.stopped).rejects.toBe(broken);
  await expect(worker.finished).rejects.toBe(broken);
  expect(errors).toEqual([broken.message]);
});

test('a split is not restarted after a broken invariant', async () => {
  const { s, errors, log } = await logging();
  const app = job('copy');
  app.source('in', arraySource({ only: [1, 2] })).sink('out', arraySink());
  breakOnce(SplitFeed.prototype, 'take');
  await expect(s.start(app, { log }).then(({ finished }) => finished)).rejects.toBe(broken);
  expect(errors).toEqual([broken.message]);
});

test('a recovery is not tried again after a broken invariant, before or after the first join', async () => {
  const { s, errors, log, endSessions } = await logging();
  breakOnce(Recovery.prototype, 'run');
  await expect(s.start(counting(), { log })).rejects.toBe(broken);
  const worker = await s.start(counting(), { log });
  breakOnce(Recovery.prototype, 'run');
  await endSessions();
  await expect(worker.stopped).rejects.toBe(broken);
  expect(errors).toEqual([broken.message, broken.message]);
});

test('an invariant that breaks in a session that is fenced already still ends the worker', async () => {
  const { s, errors, log, endSessions } = await logging();
  let rejoins = () => {};
  const rejoining = new Promise<void>((resolve) => {
    rejoins = resolve;
  });
  const warn = (message: string) => message.includes('joins the job again') && rejoins();
  const worker = await s.start(counting(), { log: { ...log, warn } });
  const client = await s.connect('counting');
  breakOnce(Engine.prototype, 'turn', () => endSessions().then(() => rejoining));
  await client.send(counter, 'k').add();
  await expect(worker.stopped).rejects.toBe(broken);
  expect(errors).toEqual([broken.message]);
});
