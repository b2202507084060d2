import { job, type Source, type SourceBatch } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { arraySink } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';

/** The records 1 to 5 in one batch, changed by `spoil` each time that the split is opened. */
function fiveRecords(spoil: (batch: SourceBatch<number>, opening: number) => void): Source<number> {
  let openings = 0;
  return {
    bounded: true,
    splits: async () => ['only'],
    async open(_, position) {
      const batches = position ? [] : [{ records: [1, 2, 3, 4, 5], position: 5 }];
      if (batches[0]) spoil(batches[0], ++openings);
      return { read: async () => batches.shift(), close: async () => {} };
    },
  };
}

function failingOnThree(source: Source<number>) {
  const app = job('five', { keyGroups: 2, restart: { delay: 10 } });
  const sink = arraySink<number>();
  app
    .source('numbers', source)
    .map((n) => (n === 3 ? fail() : n))
    .sink('out', sink);
  return { app, sink };
}

function fail(): never {
  throw new Error('No.');
}

test.each([
  ['throws', fail],
  ['gives no text', () => Symbol() as never],
])('no record is skipped when placeOf %s', async (_, placeOf) => {
  const s = await stage();
  const { app, sink } = failingOnThree(fiveRecords((batch) => Object.assign(batch, { placeOf })));
  await (await s.start(app)).finished;
  expect(sink.records).toEqual([1, 2, 4, 5]);
  const letters = await (await s.connect(app)).deadLetters();
  expect(letters).toMatchObject([{ value: 3, place: "record 3 of the split 'only', in map()" }]);
});

test.each([
  ['throws', fail],
  ['rejects', async () => fail()],
])('no record is skipped when the log %s, and the entry goes to standard error', async (_, warn) => {
  const s = await stage();
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => stderr.mockRestore());
  const { app, sink } = failingOnThree(fiveRecords(() => {}));
  const worker = await s.start(app, { log: { info() {}, warn, error() {} } });
  expect(await worker.finished).toMatchObject({ deadLetters: 1 });
  expect(sink.records).toEqual([1, 2, 4, 5]);
  expect(stderr.mock.calls.join()).toContain("Dead letter in 'numbers'");
});

test('a batch that breaks off halfway is read again', async () => {
  const s = await stage();
  const { app, sink } = failingOnThree(
    fiveRecords(({ records }, opening) => opening === 1 && Object.defineProperty(records, 3, { get: fail })),
  );
  expect(await (await s.start(app)).finished).toMatchObject({ deadLetters: 1 });
  expect(sink.records).toEqual([1, 2, 4, 5]);
});

test('a batch whose records are no array stops the worker', async () => {
  const s = await stage();
  const { app } = failingOnThree(fiveRecords((batch) => Object.assign(batch, { records: new Set([1]) })));
  await expect((await s.start(app)).finished).rejects.toThrow("gave Set(1) { 1 } as a batch's records, not an array");
});
