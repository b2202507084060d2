import { actor, count, type Job, job, list, session, sum, TerminalError, tumbling, typed, value } from 'keyloom';
import { describe, expect, it } from 'vitest';
import { toJsonText } from '../../../src/base/encoding/json-text.js';
import { exportImage } from '../../../src/checkpoint/savepoints/export.js';
import { decodeMessages } from '../../../src/dispatcher/frame.js';
import { keyGroupOf } from '../../../src/dispatcher/key-group.js';
import { DEAD_LETTER_TABLE, LETTER_INDEX } from '../../../src/state/tables.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { SteppedJob, seeded } from './stepped-job.js';

interface Event {
  n: number;
  key: string;
  time: number;
  isRule: boolean;
}

/** Records with the same `line` must come out in the same order. */
type Result = { line: string; value: unknown };

const KEYS = ['', 'a:b', 'x#1:y', 'é', '12:z', ...Array.from({ length: 15 }, (_, at) => `k${at}`)];
const RETRY = { attempts: 3, delay: 400, jitter: 0 };

function eventsOf(random: () => number): Event[] {
  return Array.from({ length: 500 }, (_, n) => ({
    n,
    key: KEYS[Math.floor(random() ** 2 * KEYS.length)]!,
    time: 1000 + n * 10 - Math.floor(random() ** 4 * 400),
    isRule: random() < 0.08,
  }));
}

function jobWith(keyGroups: number): Job {
  const once = actor('once', {
    state: { runs: value(0) },
    emits: typed<Result>(),
    handlers: {
      run(ctx) {
        ctx.state.runs.set(ctx.state.runs.get() + 1);
        ctx.emit({ line: `once ${ctx.key}`, value: ctx.state.runs.get() });
      },
    },
  });
  const app = job('regrouped', { keyGroups, actors: [once] });
  const all = app.source('in', arraySource<Event>({}, { bounded: false }), {
    eventTime: { of: (event) => event.time, outOfOrder: 50, unit: 'ms' },
  });
  const events = all.filter((event) => !event.isRule).keyBy((event) => event.key);
  app.outputOf(once).sink('once-out', arraySink());

  const sessions = events.window(session(120)).aggregate('sessions', count());
  sessions.map((result) => ({ line: `session ${result.key}`, value: result })).sink('sessions-out', arraySink());
  sessions
    .keyBy((result) => result.key.length)
    .window(tumbling(500))
    .aggregate(
      'totals',
      sum((result) => result.value),
    )
    .map((result) => ({ line: `total ${result.key}`, value: result }))
    .sink('totals-out', arraySink());

  const rules = all
    .filter((event) => event.isRule)
    .broadcast({ state: { seen: list<number>() }, onRecord: (ctx, rule) => ctx.state.seen.add(rule.n) });
  events
    .process('ruled', {
      broadcast: rules,
      emits: typed<Result>(),
      onRecord: (ctx, { n }) => ctx.emit({ line: `ruled ${ctx.key}`, value: `${n}: ${ctx.broadcast.seen.values()}` }),
    })
    .sink('ruled-out', arraySink());

  events
    .process('history', {
      state: { seen: list<number>() },
      emits: typed<Result & { n: number }>(),
      retry: RETRY,
      onRecord(ctx, { n, time }) {
        if (n % 37 === 0) throw new TerminalError('Refused.');
        if (n % 11 === 0 && ctx.attempt === 1) throw new Error('Not yet.');
        ctx.state.seen.add(n);
        ctx.timers.set(`after ${n % 3}`, { eventTime: time + 90 });
        ctx.emit({ n, line: `history ${ctx.key}`, value: [n, ctx.watermark, ctx.messageId] });
      },
      onTimer: (ctx, { name, time }) =>
        ctx.emit({ n: time, line: `history ${ctx.key}`, value: `${name} ${time}: ${ctx.state.seen.values()}` }),
    })
    .mapAsync(
      'slow',
      async (result, { attempt }) => {
        if (result.n % 7 === 0 && attempt === 1) throw new Error('Not yet.');
        return result;
      },
      { retry: RETRY },
    )
    .sink('history-out', arraySink());
  return app;
}

function feed(run: SteppedJob, events: Event[]): void {
  for (const { key, n } of events) run.send('once', key, 'run', `${n % 2}:x`);
  run.push(events);
}

function outcomeOf(run: SteppedJob) {
  const lines: Record<string, unknown[]> = {};
  for (const { line, value } of run.output as Result[]) lines[line] = [...(lines[line] ?? []), value];
  const letters = run.shard.deadLetters();
  return {
    lines,
    refused: letters.map((letter) => (letter.value as Event).n).sort((a, b) => a - b),
    misplacedLetters: letters.filter(({ id, key }) => {
      const group = keyGroupOf(key!, run.shard.groups.length);
      return ![DEAD_LETTER_TABLE, LETTER_INDEX].every((table) => run.shard.field(group, table, id));
    }),
    late: run.positions.reduce((total, { lateRecords }) => total + lateRecords, 0),
    stalledBytes: run.positions.filter(({ stalledBytes }) => stalledBytes !== 0),
  };
}

/** Feeds the events while some groups lag, and changes to the next count after each share of them. */
async function runThrough(counts: number[], events: Event[], random: () => number, atCut: (run: SteppedJob) => void) {
  let run = SteppedJob.start(jobWith(counts[0]!));
  const share = Math.ceil(events.length / counts.length);
  for (const [stage, keyGroups] of counts.entries()) {
    if (stage > 0) {
      atCut(run);
      run = await run.regroup(jobWith(keyGroups));
    }
    const speeds = Array.from({ length: keyGroups }, () => 0.02 + random() ** 2);
    const own = events.slice(stage * share, (stage + 1) * share);
    while (own.length > 0) {
      feed(run, own.splice(0, 1 + Math.floor(random() * 20)));
      run.pace = own.length > 30 ? 1 : 12;
      for (let turns = random() * 12; turns > 1; turns--) await run.step((group) => random() < speeds[group]!);
    }
  }
  run.pace = 1;
  await run.finish();
  return run;
}

describe('a change of the number of key groups', () => {
  it.each([[[2, 7, 16]], [[16, 5, 1]], [[4, 4, 3, 9]]])('gives the results of an unbroken run: %j', async (counts) => {
    const met = new Set<string>();
    const note = ({ positions, shard }: SteppedJob): void => {
      const waiting = shard.groups.flatMap(({ entries }) => entries.flatMap(decodeMessages));
      for (const { route } of waiting) met.add(route.operator);
      if (positions.some(({ offset }) => offset > 0)) met.add('half an entry');
      if (positions.some(({ stalledBytes }) => stalledBytes > 0)) met.add('stash');
      if (positions.some(({ deadLetters }) => deadLetters > 0)) met.add('dead letter');
      if (new Set(positions.map(({ watermarks }) => watermarks[0]?.[1])).size > 1) met.add('uneven watermarks');
    };
    for (let seed = 1; seed <= Number(process.env.KEYLOOM_SEEDS ?? 3); seed++) {
      const random = seeded(seed);
      const events = eventsOf(random);
      const unbroken = SteppedJob.start(jobWith(3));
      feed(unbroken, events);
      await unbroken.finish();
      const expected = outcomeOf(unbroken);
      expect(expected.misplacedLetters).toEqual([]);
      expect(expected.late).toBeGreaterThan(0);
      expect(expected.refused).toEqual(events.filter(({ n, isRule }) => !isRule && n % 37 === 0).map(({ n }) => n));
      expect(outcomeOf(await runThrough(counts, events, random, note)), `seed ${seed}`).toEqual(expected);
    }
    const inFlight = ['sessions', 'history', 'ruled', 'ruled$broadcast', 'slow', 'once'];
    const wanted = [...inFlight, 'half an entry', 'stash', 'dead letter', 'uneven watermarks'];
    expect(wanted.filter((what) => !met.has(what))).toEqual([]);
  });
});

it('exports the same lines in many passes as in one', async () => {
  const run = SteppedJob.start(jobWith(4));
  run.push(eventsOf(seeded(1)));
  while (run.shard.deadLetters().length === 0) await run.step();
  const { image } = run;
  const linesIn = async (passes: number): Promise<string[]> => {
    const lines = [];
    for await (const line of exportImage(image, image.bytes / passes)) lines.push(toJsonText(line));
    return lines.sort();
  };
  const whole = await linesIn(1);
  expect(new Set(whole.map((line) => JSON.parse(line).type)).size).toBe(4);
  for (const passes of [3, 11]) expect(await linesIn(passes)).toEqual(whole);
});
