// Workers of format 1 are played here by today's. test/package/release.live.test.ts runs the real ones.

import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, type JobOptions, job, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { FORMAT } from '../../../src/base/encoding/format.js';
import { FolderStore } from '../../../src/checkpoint/stores/folder-store.js';
import { fingerprintOf } from '../../../src/checkpoint/upgrade/changes.js';
import { definitionText, parseDefinition } from '../../../src/checkpoint/upgrade/format-lock.js';
import { Link } from '../../../src/storage/redis/link.js';
import type { ScriptReply } from '../../../src/storage/redis/protocol.js';
import { definitionOf, formatOf, historyOf } from '../../../src/streams/definition.js';
import { planOf } from '../../../src/streams/job.js';
import { fixturesOf } from '../../formats/fixtures.js';
import { Sample } from '../../formats/sample-job.js';
import { type Stage, stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const RECORD = 'keyloom:{counts:0}:job';
const QUICK = { lease: 1000 };

const counter = actor('counter', {
  state: { count: value(0) },
  handlers: { add: (ctx) => ctx.state.count.update((count) => count + 1) },
});
const counts = (options?: JobOptions) =>
  job('counts', { actors: [counter], keyGroups: 2, checkpoint: { every: '1h', keep: 10 }, ...options });

const stored = async (s: Stage) => parseDefinition(await s.redis.command('HGET', RECORD, 'definition'));
const formatIn = (path: string): number => JSON.parse(readFileSync(path, 'utf8')).format;
const markerOf = (s: Stage): string => join(s.checkpoints, 'counts/job.json');
const manifestsOf = (s: Stage): string[] => {
  const folder = join(s.checkpoints, 'counts/checkpoints');
  return readdirSync(folder)
    .filter((name) => name.endsWith('.json'))
    .sort()
    .map((name) => join(folder, name));
};
const markFormat1 = (s: Stage): void =>
  writeFileSync(markerOf(s), JSON.stringify({ ...JSON.parse(readFileSync(markerOf(s), 'utf8')), format: 1 }));
const moved = (s: Stage) => until(async () => formatOf(await stored(s)) === FORMAT, 'the move');

/** A job in format 1. While `old.isThere`, every session says of itself what one of format 1 would. */
async function inFormat1(options?: JobOptions) {
  const s = await stage();
  await (await s.start(counts(options))).stop({ timeout: 0 });
  await s.redis.command('HSET', RECORD, 'definition', definitionText({ ...(await stored(s)), format: 1 }));
  if (options?.checkpoint !== false) markFormat1(s);
  const old = { isThere: true, looks: 0 };
  const { run } = Link.prototype;
  const spy = vi.spyOn(Link.prototype, 'run').mockImplementation(async function (this: Link, name, ...rest) {
    const reply = await run.call(this, name, ...rest);
    if (name !== 'read-capabilities' || !old.isThere) return reply;
    old.looks++;
    for (const session of (reply as ScriptReply<'read-capabilities'>).sessions)
      session.capabilities = JSON.stringify({ ...JSON.parse(session.capabilities), format: undefined });
    return reply;
  });
  onTestFinished(() => spy.mockRestore());
  await s.start(counts(options), QUICK);
  return { s, old, client: await s.connect('counts') };
}

test('the code has the fingerprint that the first release gave it', () => {
  const { savepoint } = JSON.parse(readFileSync(join(fixturesOf(1), 'savepoint/savepoint.json'), 'utf8'));
  expect(fingerprintOf(definitionOf(planOf(new Sample().job(), 'the test')))).toBe(savepoint.definition.history.code);
});

test('a new job starts in the newest format, with a job record that the oldest clients accept', async () => {
  const s = await stage();
  await s.start(counts());
  expect([formatOf(await stored(s)), formatIn(markerOf(s))]).toEqual([FORMAT, FORMAT]);
  expect(await s.redis.command('HGET', RECORD, 'format')).toBe('1');
});

test('a job keeps its format while an older worker is in it, then moves, and never goes back', async () => {
  const { s, old, client } = await inFormat1();
  await client.call(counter, 'k', { durable: true }).add();
  await s.redis.command('FLUSHALL');
  await client.call(counter, 'other', { idempotencyKey: 'after the wipe' }).add();
  const early = await client.savepoint();
  const looks = old.looks;
  await until(() => old.looks > looks + 20, 'more looks than a move waits for');
  const before = await stored(s);
  const older = manifestsOf(s);
  const written = [markerOf(s), ...older, join(early.location, 'savepoint.json')];
  expect(new Set([formatOf(before), ...written.map(formatIn)])).toEqual(new Set([1]));

  old.isThere = false;
  await moved(s);
  expect(historyOf(await stored(s))).toEqual(historyOf(before));
  const late = await client.savepoint();
  const rewritten = [markerOf(s), manifestsOf(s).at(-1)!, join(late.location, 'savepoint.json')];
  expect(rewritten.map(formatIn)).toEqual([FORMAT, FORMAT, FORMAT]);

  old.isThere = true;
  for (const path of manifestsOf(s).filter((path) => formatIn(path) > 1)) rmSync(path);
  await s.redis.command('FLUSHALL');
  await client.call(counter, 'other', { idempotencyKey: 'after the move' }).add();
  expect(await client.state(counter, 'k')).toEqual({ count: 1 });
  expect([formatOf(await stored(s)), formatIn(markerOf(s))]).toEqual([FORMAT, FORMAT]);
});

test('a store that takes no writes delays the move, and not the job', async () => {
  const { s, old, client } = await inFormat1();
  const refusing = vi.spyOn(FolderStore.prototype, 'put').mockRejectedValue(new Error('access is denied'));
  onTestFinished(() => refusing.mockRestore());
  old.isThere = false;
  await until(() => s.logged.join().includes(`cannot move to format ${FORMAT} yet`), 'a try');
  await client.call(counter, 'k').add();
  refusing.mockRestore();
  await moved(s);
  expect(await client.state(counter, 'k')).toEqual({ count: 1 });
});

test('a job without checkpoints keeps its format through a wipe, and moves too', async () => {
  const { s, old, client } = await inFormat1({ checkpoint: false });
  await s.redis.command('FLUSHALL');
  await client.call(counter, 'k', { idempotencyKey: 'after the wipe' }).add();
  expect(formatOf(await stored(s))).toBe(1);
  old.isThere = false;
  await moved(s);
  expect(await client.state(counter, 'k')).toEqual({ count: 1 });
});

test('other code, its rollback and a marker from a backup leave the format as it is', async () => {
  const s = await stage();
  const more = actor('more', { state: {}, handlers: {} });
  for (const app of [counts(), counts({ actors: [counter, more] }), counts()]) {
    await (await s.start(app)).stop();
    expect([formatOf(await stored(s)), formatIn(markerOf(s))]).toEqual([FORMAT, FORMAT]);
    markFormat1(s);
  }
});
