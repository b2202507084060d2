// Turns that make more cells in one key group than the engine keeps in the heap at once.
import { actor, job, list, TerminalError, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { HeadCache } from '../../src/engine/cache/head-cache.js';
import { Cell } from '../../src/state/cell.js';
import { StateLayout } from '../../src/state/layout.js';
import { loadCells } from '../../src/state/load.js';
import { STATE_TABLE } from '../../src/state/tables.js';
import { snapshotOf } from '../../src/state/view.js';
import { SteppedJob, seeded } from '../checkpoint/savepoints/stepped-job.js';
import { arraySource } from '../support/memory-connectors.js';

type Change = { key: string; kind: (typeof KINDS)[number]; n: number };
type State = { text: string; items: number[]; lasting: number };

const KEYS = 3000;
const KINDS = ['grow', 'clear', 'read', 'large', 'item', 'expiring', 'refuse', 'wait'] as const;
const state = { text: value(''), items: list<number>(), lasting: value(0, { ttl: '1000d' }) };

const subject = actor('subject', {
  state,
  handlers: {
    change(ctx, { kind, n }: Change) {
      const { text, items, lasting } = ctx.state;
      if (kind === 'clear') for (const each of [text, items, lasting]) each.clear();
      else if (kind === 'read') text.get();
      else if (kind === 'item') items.add(n);
      else if (kind === 'expiring') lasting.set(n);
      else text.update((old) => `${old}${n},`.padEnd(kind === 'large' ? 1100 : 0));
      if (kind === 'refuse') throw new TerminalError('Refused.');
      return kind === 'wait' ? Promise.resolve() : undefined;
    },
  },
});

function applied(old: State, { kind, n }: Change): State {
  if (kind === 'clear') return { text: '', items: [], lasting: 0 };
  if (kind === 'read' || kind === 'refuse') return old;
  if (kind === 'item') return { ...old, items: [...old.items, n] };
  if (kind === 'expiring') return { ...old, lasting: n };
  return { ...old, text: `${old.text}${n},`.padEnd(kind === 'large' ? 1100 : 0) };
}

async function storedIn({ shard }: SteppedJob, keys: string[]): Promise<unknown[]> {
  const layout = new StateLayout('subject', state);
  const cells = keys.map((key) => new Cell(layout, key));
  await loadCells(
    new Map([[0, cells]]),
    async (requests) => requests.map(({ fields }) => fields.map((field) => shard.field(0, STATE_TABLE, field))),
    () => 0,
  );
  return cells.map(snapshotOf);
}

test.each([
  ['run to their end', 0, 1],
  ['are cut short', 0.01, 2],
  ['are cut short early', 0.03, 3],
])('the stored state is that of exactly the messages sent, in turns that %s', async (_, pace, seed) => {
  const deferring = vi.spyOn(HeadCache.prototype, 'defer');
  onTestFinished(() => deferring.mockRestore());
  const app = job('many-keys', { actors: [subject], keyGroups: 1 });
  app
    .source('in', arraySource<Change>({}, { bounded: false }))
    .keyBy(({ key }) => key)
    .sendTo(subject, 'change');
  const running = SteppedJob.start(app);
  running.pace = pace;

  const random = seeded(seed);
  const keys = Array.from({ length: KEYS }, (_, n) => (n % 9 === 0 ? `clé-${n}`.padEnd(40, '.') : `key-${n}`));
  const model = new Map(keys.map((key): [string, State] => [key, { text: '', items: [], lasting: 0 }]));
  const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)]!;
  for (let round = 0; round < 4; round++) {
    const changes = Array.from({ length: 3 * KEYS }, (_, n): Change => {
      const rare = random() < 0.002 ? KINDS : KINDS.slice(0, 3);
      return { key: pick(keys), kind: random() < 0.6 ? 'grow' : pick(random() < 0.05 ? KINDS.slice(0, 7) : rare), n };
    });
    // The first round visits every key, so that the later ones have nothing to fetch.
    if (round === 0) changes.push(...keys.map((key): Change => ({ key, kind: 'grow', n: 0 })));
    for (const change of changes) model.set(change.key, applied(model.get(change.key)!, change));
    running.push(changes);
    do await running.step();
    while (running.shard.groups[0]!.entries.length > 0 || running.positions[0]!.stalledBytes > 0);
    expect(await storedIn(running, keys)).toEqual([...model.values()]);
  }
  expect(deferring.mock.calls.length).toBeGreaterThan(500);
});

test('a handler that follows quick ones and then a slow one sees the present time', async () => {
  const seen: number[] = [];
  let moveClock = (_ms: number): void => {};
  const timed = actor('timed', {
    handlers: {
      run(ctx, n: number) {
        if (n > 200) seen.push(ctx.now);
        if (n >= 200) moveClock(5);
      },
    },
  });
  const app = job('timed', { actors: [timed], keyGroups: 1 });
  app
    .source('in', arraySource<number>({}, { bounded: false }))
    .keyBy(String)
    .sendTo(timed, 'run');
  const running = SteppedJob.start(app);
  running.pace = 0;
  moveClock = (ms) => running.wait(ms);
  running.push(Array.from({ length: 211 }, (_, n) => n));
  await running.step();
  expect(seen).toEqual([5, 10, 15, 20, 25, 30, 35, 40, 45, 50]);
});

test('a turn of many middling writes to new keys stays within 3 MiB', async () => {
  const noting = actor('noting', {
    state: { note: value('') },
    handlers: { note: (ctx, _: number) => ctx.state.note.set('x'.repeat(300)) },
  });
  const app = job('noting', { actors: [noting], keyGroups: 1 });
  app
    .source('in', arraySource<number>({}, { bounded: false }))
    .keyBy(String)
    .sendTo(noting, 'note');
  const running = SteppedJob.start(app);
  running.pace = 0;
  running.push(Array.from({ length: 20_000 }, (_, n) => n));
  await running.step();
  const written = Array.from({ length: 20_000 }, (_, n) => running.shard.field(0, STATE_TABLE, `noting:${n}`));
  const bytes = written.reduce((sum, head) => sum + (head?.length ?? 0), 0);
  expect(bytes).toBeGreaterThan(0);
  expect(bytes).toBeLessThan(3 * 2 ** 20);
});
