import { setTimeout as sleep } from 'node:timers/promises';
import { actor, type Job, job, type Source, session, sum, typed, value, type Worker } from 'keyloom';
import { expect, it, onTestFinished } from 'vitest';
import { type Exported, exportImage } from '../../../src/checkpoint/savepoints/export.js';
import { withSavepointAt } from '../../../src/checkpoint/savepoints/open.js';
import { startCluster } from '../../support/cluster.js';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { recordingSink } from './recording-sink.js';
import { seeded } from './stepped-job.js';

interface Click {
  user: string;
  time: number;
  amount: number;
}

const GAP_MS = 3000;
const QUIET_MS = 5000;
const STEP_MS = 7;
const CLICKS = 6000;
const TOKENS = 20;
const PATIENCE_MS = 300_000;
const STOPS = 40;

const random = seeded(5);
const clicks = Array.from({ length: CLICKS }, (_, n) => ({
  user: `user ${Math.floor(random() ** 2 * 300)}`,
  time: 1000 + n * STEP_MS,
  amount: 1 + Math.floor(random() * 100),
}));

/** What the job must give, worked out without it. */
function answers(): string[] {
  const lines: string[] = [];
  for (const user of new Set(clicks.map((click) => click.user))) {
    const own = clicks.filter((click) => click.user === user);
    let [start, total] = [own[0]!.time, 0];
    for (const [at, { time, amount }] of own.entries()) {
      const pause = (own[at + 1]?.time ?? Infinity) - time;
      total += amount;
      // The next click meets the watermark of the one before it, which is just short of that one's time.
      if (pause - STEP_MS > QUIET_MS) lines.push(`quiet ${user} ${time + QUIET_MS} after ${at + 1}`);
      if (pause <= GAP_MS) continue;
      lines.push(`session ${user} ${start} ${time + GAP_MS} ${total}`);
      [start, total] = [time + pause, 0];
    }
  }
  return lines.sort();
}

function stopActor(isLast: () => boolean) {
  const stop = actor('stop', {
    state: { passed: value(0) },
    emits: typed<string>(),
    handlers: {
      pass(ctx, { token, hops }: { token: number; hops: number }) {
        if (hops === 0) ctx.timers.set(`token ${token}`, { every: '300ms' });
        ctx.state.passed.set(ctx.state.passed.get() + 1);
        if (isLast()) ctx.emit(`token ${token} ${hops + 1}`);
        else ctx.send(stop, (token * 7 + hops) % STOPS).pass({ token, hops: hops + 1 });
      },
    },
    onTimer: (ctx, { name }) => {
      if (!isLast()) return;
      ctx.timers.cancel(name);
      ctx.emit(`alarm ${name}`);
    },
  });
  return stop;
}

/** One job in three lives. Until the last, tokens go round between actors, and one user's clicks keep failing. */
class Subject {
  readonly output: string[] = [];
  /** How far the source may read. */
  limit = CLICKS / 2;
  isStuck = true;
  isLast = false;

  readonly stop = stopActor(() => this.isLast);
  private readonly sinks = [recordingSink(this.output), recordingSink(this.output)] as const;

  job(keyGroups: number): Job {
    const app = job('clicks', { actors: [this.stop], keyGroups, checkpoint: { every: '1s' } });
    const byUser = app
      .source('clicks', this.source(), { eventTime: { of: (click) => click.time, unit: 'ms' } })
      .keyBy((click) => click.user);
    const sessions = byUser
      .window(session(GAP_MS))
      .aggregate(
        'sessions',
        sum((click) => click.amount),
      )
      .map(({ key, start, end, value }) => `session ${key} ${start} ${end} ${value}`);
    const quiet = byUser.process('quiet', {
      state: { clicks: value(0) },
      emits: typed<string>(),
      retry: { attempts: 10_000, delay: '100ms', backoff: 'fixed' },
      onRecord: (ctx, { time }) => {
        if (this.isStuck && ctx.key === 'user 0') throw new Error('Not yet.');
        ctx.state.clicks.set(ctx.state.clicks.get() + 1);
        ctx.timers.set('quiet', { eventTime: time + QUIET_MS });
      },
      onTimer: (ctx, { time }) => ctx.emit(`quiet ${ctx.key} ${time} after ${ctx.state.clicks.get()}`),
    });
    sessions.union(quiet).sink('answers', this.sinks[0]);
    app.outputOf(this.stop).sink('tokens', this.sinks[1]);
    return app;
  }

  private source(): Source<Click, number> {
    return {
      bounded: true,
      splits: async () => ['only'],
      open: async (_, from = 0) => {
        let position = from;
        return {
          read: async () => {
            if (position === CLICKS) return undefined;
            await sleep(10);
            const records = clicks.slice(position, Math.min(position + 40, this.limit));
            position += records.length;
            return { records, position, caughtUp: true };
          },
          close: async () => {},
        };
      },
    };
  }
}

async function linesOf(location: string): Promise<Exported[]> {
  const lines: Exported[] = [];
  await withSavepointAt(location, undefined, async (folder) => {
    for await (const line of exportImage(folder.imageOf(await folder.read()))) lines.push(line);
  });
  return lines;
}

it(
  'goes from a standalone Redis with 128 groups to a Cluster with 512 in mid-stream, and back, with exact answers',
  async () => {
    const [on, cluster] = await Promise.all([stage(), startCluster()]);
    const workers: Worker[] = [];
    onTestFinished(async () => {
      await Promise.all(workers.map((worker) => worker.stop({ timeout: 100 })));
      await cluster.stop();
    });
    const subject = new Subject();
    await on.start(subject.job(128));
    const client = await on.connect('clicks');
    for (let token = 0; token < TOKENS; token++) await client.send(subject.stop, token).pass({ token, hops: 0 });
    await until(() => subject.output.length >= 50, 'the first sessions', PATIENCE_MS);
    const first = await client.stopWithSavepoint();

    const saved = await linesOf(first.location);
    const count = (holds: (line: Exported) => unknown): number => saved.filter(holds).length;
    expect(count(({ operator, timers }) => operator === 'sessions' && timers)).toBeGreaterThan(50);
    expect(count(({ operator, timers }) => operator === 'quiet' && timers)).toBeGreaterThan(50);
    expect(count(({ operator, timers }) => operator === 'stop' && timers)).toBe(TOKENS);
    expect(JSON.stringify(saved).match(/"hops"/g)).toHaveLength(TOKENS);
    expect(count(({ operator, key, waiting }) => operator === 'quiet' && key === 'user 0' && waiting)).toBe(1);

    subject.limit = CLICKS;
    subject.isStuck = false;
    const onCluster = { redis: cluster.url, checkpoints: scratch(), from: first.location };
    workers.push(...(await Promise.all([1, 2].map(() => on.start(subject.job(512), onCluster)))));
    const expected = answers();
    await until(() => subject.output.length >= expected.length, 'the answers', PATIENCE_MS);
    for (const master of await cluster.masters()) {
      expect((await master.command<string[]>('KEYS', 'keyloom:*:table:*:state')).length).toBeGreaterThan(30);
    }
    const second = await (await on.connect('clicks', cluster.url)).stopWithSavepoint();
    expect(second.keyGroups).toBe(512);
    expect(subject.output.splice(0).sort()).toEqual(expected);

    // The tokens were between shards at that cut.
    subject.isLast = true;
    const last = await on.start(subject.job(6), { from: second.location, fresh: true });
    expect(await last.finished).toMatchObject({ deadLetters: 0, lateRecords: 0 });
    await until(() => subject.output.length >= 2 * TOKENS, 'the tokens and their alarms', PATIENCE_MS);
    await client.stopWithSavepoint();
    const tokens = Array.from({ length: TOKENS }, (_, token) => token);
    expect(subject.output.map((line) => line.replace(/^(token \d+) .*/, '$1')).sort()).toEqual(
      tokens.flatMap((token) => [`token ${token}`, `alarm token ${token}`]).sort(),
    );
    const hops = subject.output.filter((line) => line.startsWith('token')).map((line) => Number(line.split(' ')[2]));
    const states = await Promise.all(Array.from({ length: STOPS }, (_, key) => client.state(subject.stop, key)));
    expect(states.reduce((total, { passed }) => total + passed, 0)).toBe(hops.reduce((total, own) => total + own));
  },
  2 * PATIENCE_MS,
);
