import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import type { Violation } from '../checker.js';
import { withConstants } from '../copy.js';
import { unreached } from '../coverage.js';
import { checkInventory, type InventoryResults } from './checker.js';
import { SMALL_LIMITS } from './limits.js';
import { CACHE_MUTATIONS } from './mutations.js';
import { type Change, digestOf, eventTimeOf, extendHistory, type InventoryState } from './workload.js';

const EVENT_TIMER = eventTimeOf(2) + 1;
const CLOCK_TIMER = 5000;
const CHANGES: Change[] = [
  {
    number: 0,
    key: 'large',
    append: ['a', 'b', 'c'],
    put: [
      ['x', '1'],
      ['y', '2'],
      ['z', '3'],
    ],
    remind: [
      { name: 'x', eventTime: EVENT_TIMER },
      { name: 'w', afterMs: 4000 },
    ],
  },
  { number: 1, key: 'small' },
  { number: 2, key: 'large', halve: true, append: ['d'], remove: ['y'] },
  { number: 3, key: 'small', erase: true },
  { number: 4, key: 'large' },
  { number: 5, key: 'small' },
];

function stateOf(events: number[], items = '', labels: Record<string, string> = {}): InventoryState {
  return { history: events.reduce(extendHistory, 0), items: [...items], labels: new Map(Object.entries(labels)) };
}

/** The results of a faultless run of those changes, written out. */
function faultless(): InventoryResults {
  const large = stateOf([0, 2, EVENT_TIMER, 4, CLOCK_TIMER], 'bcd', { z: '3' });
  const small = stateOf([5]);
  const line = (key: string, now: number, state: InventoryState) => ({ key, now, digest: digestOf(state) });
  return {
    changes: CHANGES,
    lines: [
      { number: 0, ...line('large', 1000, stateOf([0], 'abc', { x: '1', y: '2', z: '3' })) },
      { number: 2, ...line('large', 1100, stateOf([0, 2], 'bcd', { x: '1', z: '3' })) },
      { timer: 'x', time: EVENT_TIMER, ...line('large', 1200, stateOf([0, 2, EVENT_TIMER], 'bcd', { z: '3' })) },
      { number: 4, ...line('large', 1300, stateOf([0, 2, EVENT_TIMER, 4], 'bcd', { z: '3' })) },
      { timer: 'w', time: CLOCK_TIMER, ...line('large', 5000, large) },
      { number: 1, ...line('small', 1000, stateOf([1])) },
      { number: 3, ...line('small', 1100, stateOf([])) },
      { number: 5, ...line('small', 1200, small) },
    ],
    state: new Map(Object.entries({ large, small })),
  };
}

const swap = ({ lines }: InventoryResults, at: number): unknown => lines.splice(at, 2, lines[at + 1]!, lines[at]!);

/** Gives the second line of the large key the digest of this state. */
const seeing =
  (items: string, labels: Record<string, string>) =>
  ({ lines }: InventoryResults): unknown =>
    Object.assign(lines[1]!, { digest: digestOf(stateOf([0, 2], items, labels)) });

describe("the inventory's checker", () => {
  test('accepts a faultless run', () => {
    expect(checkInventory(faultless())).toEqual([]);
  });

  test.for<[string, Violation['kind'], string, (results: InventoryResults) => unknown]>([
    ['a lost last change', 'lost', 'change 5 of small', (r) => r.lines.pop()],
    ['a lost change before others', 'lost', 'change 3 is not', (r) => r.lines.splice(6, 1)],
    ['a key with no output', 'lost', 'change 1 of small', (r) => r.lines.splice(5)],
    ['a change that ran twice', 'doubled', 'repeats', (r) => r.lines.push(r.lines[7]!)],
    ['changes out of order', 'reordered', 'change 3 is not', (r) => swap(r, 6)],
    ['a line of another key', 'wrong', 'not in the input', (r) => r.lines.push({ ...r.lines[7]!, key: 'other' })],
    ['an erased key that came back', 'wrong', 'digest', (r) => (r.lines[7]!.digest = digestOf(stateOf([1, 5])))],
    ['a lost page of a list', 'wrong', 'digest', seeing('d', { x: '1', z: '3' })],
    ['a list out of order', 'wrong', 'digest', seeing('dbc', { x: '1', z: '3' })],
    ['a deleted entry that came back', 'wrong', 'digest', seeing('bcd', { x: '1', y: '2', z: '3' })],
    ['a stale entry', 'wrong', 'digest', seeing('bcd', { x: '0', z: '3' })],
    ['a lost timer', 'lost', 'timer w', (r) => r.lines.splice(4, 1)],
    ['a timer that fired twice', 'wrong', 'not set', (r) => r.lines.push(r.lines[4]!)],
    ['a timer with another time', 'wrong', 'not set', (r) => Object.assign(r.lines[4]!, { time: 4999 })],
    ['a clock timer that fired early', 'wrong', 'early', (r) => (r.lines[4]!.now -= 500)],
    ['an event-time timer that fired early', 'wrong', 'early', (r) => swap(r, 1)],
    ['an event-time timer that fired late', 'reordered', 'timer x', (r) => swap(r, 2)],
    ['a last write that never reached Redis', 'wrong', 'small holds', (r) => r.state!.set('small', stateOf([]))],
    ['a stored list that is short', 'wrong', 'large holds', (r) => r.state!.get('large')!.items.pop()],
  ])('finds %s', ([, kind, detail, doctor]) => {
    const results = faultless();
    doctor(results);
    expect(checkInventory(results)).toEqual([{ kind, detail: expect.stringContaining(detail) }]);
  });
});

test('every limit that the cache workload lowers is in the source, and a missing one is refused', () => {
  const source = fileURLToPath(new URL('../../../src', import.meta.url));
  const changed = [...withConstants(source, SMALL_LIMITS).values()].join('\n');
  for (const [name, value] of Object.entries(SMALL_LIMITS))
    expect(changed).toMatch(new RegExp(`${name}.* = ${value};`));
  expect(() => withConstants(source, { NO_SUCH_LIMIT: 1 })).toThrow('declares NO_SUCH_LIMIT 0 times');
});

test.for(Object.entries(CACHE_MUTATIONS))('the mutation %s still fits the source', ([, { edits }]) => {
  for (const { file, text } of edits)
    expect(readFileSync(new URL(`../../../${file}`, import.meta.url), 'utf8').split(text)).toHaveLength(2);
});

test('a goal that was never counted is unreached', () => {
  const goals = ['cells evicted', 'deferred writes', 'journal spills'] as const;
  expect(unreached({ 'cells evicted': 2, 'deferred writes': 0 }, goals)).toEqual(goals.slice(1));
});
