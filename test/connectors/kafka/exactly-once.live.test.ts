import { randomInt } from 'node:crypto';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../../support/redis.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { Fleet, type WorkerProcess } from '../../support/workers.js';
import { useKafka } from './support/brokers.js';
import { range } from './support/drive.js';
import { kcatValues } from './support/kcat.js';

const RECORDS = 200_000;
const PARTITIONS = 6;
const GAP_MS = 30 * 60_000;
const PATIENCE_MS = 180_000;

const kafka = useKafka({ nodes: 3 });

interface Click {
  user: string;
  time: number;
  partition: number;
}

/** Up to 9 s out of order, and with each user's clicks on every partition. */
function clicksFrom(seed: number): Click[] {
  let state = seed;
  const below = (limit: number): number => {
    state = (state * 48_271) % 2_147_483_647;
    return state % limit;
  };
  const origin = Date.UTC(2024, 0, 1);
  return range(RECORDS).map((n) => ({
    user: `user-${below(600)}`,
    time: origin + n * 2000 + below(9000),
    partition: below(PARTITIONS),
  }));
}

function batchAnswer(clicks: Click[]): string[] {
  const sessions: { key: string; start: number; end: number; value: number }[] = [];
  const open = new Map<string, (typeof sessions)[0]>();
  for (const { user, time } of clicks.toSorted((a, b) => a.time - b.time)) {
    const last = open.get(user);
    if (last && time <= last.end) Object.assign(last, { end: time + GAP_MS, value: last.value + 1 });
    else open.set(user, sessions[sessions.push({ key: user, start: time, end: time + GAP_MS, value: 1 }) - 1]!);
  }
  return sessions.map(lineOf);
}

const lineOf = ({ key, start, end, value }: Record<string, unknown>): string => `${key} ${start} ${end} ${value}`;

test('Kafka to sessions to Kafka gives exactly the batch answer through every kind of fault', {
  timeout: 900_000,
}, async () => {
  const seed = Number(process.env.KEYLOOM_SEED ?? randomInt(1, 2 ** 30));
  console.log(`KEYLOOM_SEED=${seed}`);
  const { java, brokers, nodes } = kafka;
  const [input, output] = [await java.topic(PARTITIONS), await java.topic(PARTITIONS)];
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const faults = scratch();
  const fleet = new Fleet({
    job: new URL('./jobs/sessions.ts', import.meta.url),
    ...{ redis: redis.url, checkpoints: scratch() },
    env: { BROKERS: brokers, INPUT: input, OUTPUT: output, FAULTS: faults },
  });
  const waitFor = <T>(condition: () => T | Promise<T>, what: string) =>
    Promise.race([until(condition, what, PATIENCE_MS), fleet.finished as Promise<never>]);

  const clicks = clicksFrom(seed);
  const send = (some: Click[]) =>
    java.send(
      input,
      some.map(({ partition, ...click }) => ({ partition, value: JSON.stringify(click) })),
    );
  let sent = 0;
  /** Writes a twentieth of the input, in pieces, so that a fault meets records on their way. */
  async function produceInput(): Promise<void> {
    for (const _ of range(10)) {
      sent += RECORDS / 200;
      await send(clicks.slice(sent - RECORDS / 200, sent));
    }
  }
  /** The offset in the sink's group counts its committed transactions. */
  async function transactions(): Promise<number> {
    const group = (await java.call<string[]>('groups')).find((name) => /^keyloom:.*:0$/.test(name));
    return group ? ((await java.offsets(group))[`${output}:0`] ?? 0) : 0;
  }
  async function outputGoesOn(): Promise<void> {
    const [before] = await waitFor(async () => [await transactions()], 'the groups');
    await produceInput();
    await waitFor(async () => (await transactions()) > before! && (await checkpointedAll()), 'the job to go on');
  }
  async function checkpointedAll(): Promise<boolean> {
    const offsets = Object.values(await java.offsets('keyloom.sessions.clicks'));
    return offsets.reduce((sum, offset) => sum + offset, 0) >= sent;
  }
  async function freeze(moment: string): Promise<WorkerProcess> {
    writeFileSync(join(faults, moment), '');
    await produceInput();
    const hit = await waitFor(() => readdirSync(faults).find((name) => name.startsWith('hit')), moment);
    rmSync(join(faults, hit));
    return fleet.workers.find(({ child }) => hit.endsWith(` ${child.pid}`))!;
  }

  await fleet.add(3);
  await outputGoesOn();

  await produceInput();
  await fleet.replace();
  await outputGoesOn();

  for (const moment of ['before', 'inside', 'after']) {
    await fleet.replace(await freeze(`${moment} the transaction`));
    await outputGoesOn();
  }

  const paused = await freeze('inside the transaction');
  await outputGoesOn();
  paused.resume();
  await outputGoesOn();

  const leaders = async (topic: string) => (await java.layout(topic)).map(({ leader }) => leader);
  const victim = nodes[(await leaders(output))[0]! - 1]!;
  await Promise.all([produceInput(), victim.stop('SIGKILL')]);
  await victim.start();
  await outputGoesOn();

  for (const topic of [input, output]) await java.inSync(topic);
  const moves = [input, output].map(async (topic) => {
    for (const [partition, leader] of (await leaders(topic)).entries())
      await java.lead(topic, partition, (leader % 3) + 1);
  });
  await Promise.all([produceInput(), ...moves]);
  await outputGoesOn();

  // Kafka then holds output that the newest checkpoint still counts as undelivered.
  const witness = await freeze('after the transaction');
  await redis.restart({ data: 'empty' });
  witness.resume();
  await outputGoesOn();

  await Promise.all([produceInput(), redis.restart({ data: 'empty' })]);
  await outputGoesOn();
  expect(sent).toBe(RECORDS);
  // Far later than all the rest, so that every other session closes.
  await send(range(PARTITIONS).map((partition) => ({ user: 'last', time: Date.UTC(2025, 0, 1), partition })));
  sent += PARTITIONS;

  const expected = batchAnswer(clicks);
  await waitFor(checkpointedAll, 'the last checkpoint');
  await waitFor(async () => (await java.read(output)).length >= expected.length, 'all the sessions');
  await Promise.all([...fleet.workers].map((worker) => worker.terminate()));

  const written = (await kcatValues(brokers, output)).map((text) => lineOf(JSON.parse(text)));
  const [writtenOnce, wanted] = [new Set(written), new Set(expected)];
  expect({
    missing: expected.filter((line) => !writtenOnce.has(line)).slice(0, 5),
    wrong: written.filter((line) => !wanted.has(line)).slice(0, 5),
    doubled: written.length - writtenOnce.size,
  }).toEqual({ missing: [], wrong: [], doubled: 0 });
  // The faults left aborted records behind, so they did strike inside transactions.
  expect((await java.read(output, { committed: false })).length).toBeGreaterThan(expected.length);
});
