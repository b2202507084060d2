import { actor, job, list } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { type RateLog, reserve } from '../../src/actors/rate-limit.js';
import { PendingRequest } from '../../src/client/pending-request.js';
import { ShardProducer } from '../../src/client/shard-producer.js';
import { decodeMessages } from '../../src/dispatcher/frame.js';
import { KEY_ORDERS } from '../../src/dispatcher/key-order.js';
import { FULL_INDEX } from '../../src/state/tables.js';
import { until } from '../support/until.js';
import { EngineRig } from './engine-rig.js';

function limited(options) {
  const starts: number[] = [];
  const subject = actor('subject', { ...options, handlers: { run: () => void starts.push(rig.now) } });
  const rig = new EngineRig(job('limited', { actors: [subject], keyGroups: 1 }));
  let log: RateLog = [];
  Object.assign(rig.engine.setup, {
    async reserveStarts(_operator, rate, wanted) {
      const reservation = reserve(log, rate, wanted, rig.now);
      log = reservation.log ?? log;
      return reservation;
    },
  });
  const pass = async (ms: number) => {
    const end = rig.now + ms;
    for (await rig.settle(); rig.now < end; await rig.settle())
      rig.now = Math.min(end, rig.engine.nextRetryOrTimeout() ?? Infinity);
  };
  return { rig, starts, pass };
}

test('starts that were reserved and not used do not add to a later span', async () => {
  const { rig, starts, pass } = limited({ jobRateLimit: { max: 16, per: '1s' } });
  for (let n = 0; n < 18; n++) rig.send('subject', `k${n}`, 'run');
  await pass(500);
  for (const key of ['k16', 'k17']) rig.send(KEY_ORDERS, key, 'subject', ['erase'], { request: {} });
  await pass(3_600_000);
  starts.length = 0;
  for (let n = 0; n < 30; n++) rig.send('subject', `k${n}`, 'run');
  await pass(500);
  expect(starts).toHaveLength(16);
});

test('the keys of a group that has left use up no starts', async () => {
  const { rig, starts, pass } = limited({ jobRateLimit: { max: 1, per: '1m' } });
  for (let n = 0; n < 100; n++) rig.send('subject', `k${n}`, 'run');
  await pass(1);
  rig.engine.release(new Set([0]));
  rig.engine.host(0, rig.shard.groups[0]!.cursor, rig.shard.groups[0]!.position);
  await pass(3_600_000);
  expect(starts.length).toBeGreaterThan(55);
});

test('a full key that refuses does not refuse the repeat of a request that it has taken', async () => {
  const subject = actor('subject', {
    state: { seen: list<string>() },
    maxWaitingBytes: 1024,
    whenFull: 'refuse',
    handlers: { run: (ctx, text: string) => ctx.state.seen.add(text.slice(0, 4)) },
  });
  const run = testJob(subject);
  await run.send(subject, 'k', { idempotencyKey: 'done' }).run('done');
  await run.pause(subject, 'k');
  const send = () => run.send(subject, 'k', { idempotencyKey: 'once' }).run('once'.repeat(500));
  await send();
  await send();
  await run.send(subject, 'k', { idempotencyKey: 'done' }).run('done');
  expect(run.deadLetters().map(({ value }) => (value as string).slice(0, 4))).toEqual([]);
});

test('skip leaves a healthy message alone after an earlier one has waited for other code', async () => {
  const subject = actor('subject', { handlers: { run: () => new Promise<void>(() => {}) } });
  const rig = new EngineRig(job('waits', { actors: [subject], keyGroups: 1, upgradeWait: '1s' }));
  rig.send('subject', 'k', 'unknown');
  rig.send('subject', 'k', 'run');
  await rig.settle();
  rig.now += 1000;
  await rig.settle();
  expect(rig.engine.isBusy()).toBe(true);
  const sequence = rig.send(KEY_ORDERS, 'k', 'subject', ['skip'], { request: { replyTo: 'test' } });
  await rig.settle();
  expect(rig.replies.get(sequence)).toEqual({ value: false });
});

test('a key that was full only for want of budget opens when the budget is free again', async () => {
  const subject = actor('subject', { handlers: { run() {} } });
  const rig = new EngineRig(job('budget', { actors: [subject], keyGroups: 1, maxHeldBytes: 400_000 }));
  for (const [key, bytes] of [
    ['big', 250_000],
    ['small', 70_000],
  ] as const) {
    rig.send(KEY_ORDERS, key, 'subject', ['pause'], { request: {} });
    rig.send('subject', key, 'run', 'x'.repeat(bytes));
    await rig.settle();
  }
  rig.send(KEY_ORDERS, 'big', 'subject', ['resume'], { request: {} });
  await rig.settle();
  rig.now += 3_600_000;
  await rig.settle();
  expect(rig.shard.index(0, FULL_INDEX, 0)).toEqual([]);
});

test('a request that its key releases does not join a batch that is in doubt', async () => {
  const stop = new AbortController();
  const appended: number[] = [];
  let isFull = true;
  let lateTry: number[] | undefined;
  const taken = new Set<number>();
  const link = {
    unanswered: 0,
    keys: { table: () => '' },
    call: async () => [isFull ? '2' : null],
    async run(_script, { serial, frames }) {
      const sequences = frames.flatMap(([, frame]) => decodeMessages(frame).map(({ sequence }) => sequence));
      const reply = (answer, fullKeys: unknown[] = []) => ({ answer, hasFullKeys: isFull, fullKeys });
      if (serial === 1) return reply('dropped', [{ field: 'a:full', hold: 2 }]);
      if (serial === 2 && !lateTry) {
        // The first try is delayed on a dropped connection, the second finds the job full, and then the first arrives.
        lateTry = sequences;
        link.unanswered++;
        isFull = false;
        await until(() => producer.forFullKeys.isEmpty, 'the release');
        appended.push(...lateTry!);
        taken.add(2);
        return reply('full');
      }
      if (taken.has(serial)) return reply('repeated');
      appended.push(...sequences);
      return reply('taken');
    },
  };
  const definition = { maxBacklogBytes: 1e6, keyGroups: 1 };
  const view = { link, shard: 0, history: '1', incarnation: '1', signal: stop.signal, awaitRunning: async () => {} };
  const producer = new ShardProducer('client', { ...view, job: { linkTo: () => link, definition } } as never);
  const requests = ['full', 'other'].map((key, at) => {
    const message = { route: { operator: 'a', input: 'run' }, key, origin: 0, sequence: at + 1 };
    return new PendingRequest(message as never, 1, false, { timeoutMs: 5000, onSettled() {} } as never);
  });
  producer.add(requests[0]!);
  await until(() => requests[0]!.waitsForKey, 'the hold');
  producer.add(requests[1]!);
  await Promise.all(requests.map(({ promise }) => promise));
  stop.abort();
  expect(appended.sort()).toEqual([1, 2]);
});
