import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import type { Sink } from '../../src/streams/sink.js';
import type { Source } from '../../src/streams/source.js';
import { type ConformanceCheck, sinkConformance, sourceConformance } from '../../src/testing/conformance/index.js';

/** The messages of the checks that fail. */
async function complaints(checks: ConformanceCheck[]): Promise<string[]> {
  const outcomes = await Promise.allSettled(checks.map((check) => check.run()));
  return outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [outcome.reason.message] : []));
}

const never = new Promise<never>(() => {});

class Cursor {
  next = 0;
}

/** A source over an array, right except for the named flaw. */
function arraySource(bounded: boolean, flaw?: string): ConformanceCheck[] {
  return sourceConformance<number>({
    records: 25,
    timeout: flaw ? 1500 : 20_000,
    setUp() {
      const input: number[] = [];
      let listings = 0;
      let forgotten = 0;
      let furthest = 0;
      const source = (): Source<number, { next: number }> => ({
        bounded,
        splits: async () =>
          flaw === 'names a split twice' ? ['a', 'a'] : [flaw === 'renames' ? `${listings++}` : 'a'],
        async open(_, position) {
          let next = Math.max(position?.next ?? 0, forgotten);
          if (position && flaw === 'repeats a record') next--;
          if (position && flaw === 'skips a record') next++;
          if (flaw === 'cannot rewind') next = furthest;
          const end = flaw === 'misses later records' ? input.length : Infinity;
          const shared = { next };
          let closed = false;
          return {
            async read() {
              await sleep(1);
              if (closed && flaw === 'leaves a read pending') await never;
              const records = input.slice(next, Math.min(next + 10, end));
              if (records.length === 0) {
                if (bounded ? flaw !== 'never ends' : flaw === 'ends') return undefined;
                if (flaw === 'blocks when quiet') await never;
              }
              next += records.length;
              furthest = next;
              shared.next = next;
              const positions: Record<string, { next: number }> = {
                'reuses its position': shared,
                'has a class as position': Object.assign(new Cursor(), { next }),
                'has a function in its position': Object.assign({ next }, { advance() {} }),
              };
              const caughtUp = flaw === 'catches up early' || next >= Math.min(input.length, end);
              return {
                records: flaw === 'reverses' ? records.reverse() : records,
                position: positions[flaw ?? ''] ?? { next },
                caughtUp: caughtUp && flaw !== 'never catches up',
              };
            },
            async checkpointed(covered) {
              forgotten = flaw === 'forgets too much' ? next : covered.next;
            },
            async close() {
              closed = true;
              if (flaw === 'hangs in close') await never;
            },
          };
        },
      });
      return { add: (numbers) => input.push(...numbers), source, numberOf: (record) => record };
    },
  });
}

/** A sink into an array, right except for the named flaw. */
function arraySink(guarantee: 'exactly-once' | 'at-least-once', flaw?: string): ConformanceCheck[] {
  return sinkConformance<number>({
    guarantee,
    unwritable: Number.NaN,
    timeout: flaw ? 1000 : 20_000,
    setUp() {
      const output: number[] = [];
      const positions = new Map<string, string>();
      const owners = new Map<string, object>();
      let writing = 0;
      const sink = (): Sink<number> => ({
        async check() {
          if (flaw === 'fences in check') owners.clear();
        },
        async open({ job, id, lane }) {
          const key = [flaw !== 'ignores the job' && job, id, flaw !== 'ignores the lane' && lane].join();
          if (flaw === 'waits for a stalled writer' && writing > 0) await never;
          const me = {};
          owners.set(key, me);
          const fence = (): void => {
            if (owners.get(key) !== me && flaw !== 'does not fence') throw new Error('Fenced.');
          };
          return {
            position: flaw === 'keeps no position' ? undefined : positions.get(key),
            async write({ chunks, position, reject }) {
              fence();
              if (flaw === 'stores the position first') positions.set(key, position);
              const staged: number[] = flaw === 'writes as it goes' ? output : [];
              writing++;
              try {
                for await (const { records } of chunks) {
                  for (const record of records) {
                    if (!Number.isNaN(record)) staged.push(record);
                    else if (flaw !== 'drops a bad record in silence') reject(record, new Error('Not a number.'));
                  }
                }
              } catch (error) {
                if (flaw !== 'swallows errors') throw error;
              } finally {
                writing--;
              }
              if (flaw !== 'fences only at the start') fence();
              if (flaw === 'ignores an empty batch' && staged.length === 0) return;
              if (flaw === 'reverses') staged.reverse();
              if (flaw === 'loses a record') staged.pop();
              if (staged !== output) output.push(...staged);
              positions.set(key, flaw === 'cuts the position short' ? position.slice(0, 64) : position);
            },
            async close() {
              if (flaw === 'frees a lane it has lost') owners.delete(key);
            },
          };
        },
      });
      return { sink, record: (number) => number, visible: () => [...output] };
    },
  });
}

describe.concurrent('sourceConformance', () => {
  test.for([true, false])('passes a right source (bounded: %s)', async (bounded) => {
    expect(await complaints(arraySource(bounded))).toEqual([]);
  });

  test.for<[string, boolean, RegExp]>([
    ['renames', true, /splits\(\) gave \[ '0' \] and then \[ '1' \]/],
    ['names a split twice', true, /named a split twice/],
    ['reverses', true, /out of order/],
    ['repeats a record', true, /Reopening .* 1 record unexpected/],
    ['skips a record', true, /Reopening .* 1 record missing/],
    ['cannot rewind', false, /Reopening .* missing/],
    ['reuses its position', true, /changed a position/],
    ['has a class as position', true, /position Cursor .*(stored|storage)/],
    ['has a function in its position', true, /cannot be stored/],
    ['forgets too much', false, /after checkpointed\(\): 5 records missing/],
    ['never ends', true, /never ended/],
    ['ends', false, /not bounded/],
    ['never catches up', false, /never set caughtUp/],
    ['catches up early', false, /15 records missing/],
    ['blocks when quiet', false, /read\(\) of a quiet split did not end/],
    ['misses later records', false, /added later: 10 records missing/],
    ['leaves a read pending', false, /pending at close\(\) did not end/],
    ['hangs in close', true, /close\(\) did not end/],
  ])('fails a source that %s', async ([flaw, bounded, complaint]) => {
    expect(await complaints(arraySource(bounded, flaw))).toContainEqual(expect.stringMatching(complaint));
  });
});

describe.concurrent('sinkConformance', () => {
  test('passes a right sink', async () => {
    expect(await complaints(arraySink('exactly-once'))).toEqual([]);
  });

  const onlyAtLeastOnce: [string, RegExp][] = [
    ['writes as it goes', /After a failed batch: 3,000 records unexpected/],
    ['keeps no position', /the position is undefined instead of/],
    ['does not fence', /An older writer could write/],
    ['fences only at the start', /A stalled writer could finish/],
    ['waits for a stalled writer', /open\(\) did not end/],
    ['frees a lane it has lost', /Fenced/],
  ];
  test.for(onlyAtLeastOnce)('passes a sink that %s as at-least-once only', async ([flaw, complaint]) => {
    expect(await complaints(arraySink('exactly-once', flaw))).toContainEqual(expect.stringMatching(complaint));
    expect(await complaints(arraySink('at-least-once', flaw))).toEqual([]);
  });

  test.for<[string, RegExp]>([
    ['reverses', /out of order/],
    ['loses a record', /3 records missing/],
    ['swallows errors', /although its chunks threw/],
    ['stores the position first', /After a failed batch, the position is/],
    ['cuts the position short', /After two batches, the position is/],
    ['ignores an empty batch', /After an empty batch, the position is/],
    ['ignores the lane', /lane: 1/],
    ['ignores the job', /job: 'conformance/],
    ['fences in check', /Fenced/],
    ['drops a bad record in silence', /reject\(\) was called 0 times/],
  ])('fails a sink that %s at either guarantee', async ([flaw, complaint]) => {
    for (const guarantee of ['exactly-once', 'at-least-once'] as const) {
      expect(await complaints(arraySink(guarantee, flaw))).toContainEqual(expect.stringMatching(complaint));
    }
  });

  test('names a wrong fixture', () => {
    expect(() => arraySink('once' as never)).toThrow(/guarantee is 'once'/);
    expect(() => sourceConformance({ setup() {} } as never)).toThrow(/no option 'setup'/);
  });

  test('tears the subject down after a failure, and reports the failure', async () => {
    let tornDown = 0;
    const checks = sinkConformance<number>({
      guarantee: 'at-least-once',
      setUp: () => ({
        sink: () => ({ open: () => Promise.reject(new Error('No route.')) }),
        record: (number) => number,
        visible: () => [],
        tearDown: () => tornDown++,
      }),
    });
    expect(await complaints(checks)).toEqual(checks.map(() => 'No route.'));
    expect(tornDown).toBe(checks.length);
  });
});
