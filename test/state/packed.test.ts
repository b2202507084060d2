import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compacted } from '../../src/checkpoint/compaction.js';
import { forEachWrite, Writes } from '../../src/state/writes.js';
import { seeded } from '../support/seeded.js';

const key = fc.oneof(fc.nat(60).map(String), fc.constantFrom('', 'é', 'k'.repeat(300)));

test('compacted writes have the same effect, with each field once', () => {
  const write = fc.tuple(fc.constantFrom('state', 'by-clock'), key, fc.option(fc.uint8Array({ maxLength: 300 })));
  const chunk = fc.uniqueArray(write, { selector: ([table, field]) => `${table} ${field}`, maxLength: 40 });
  const listed = (chunks: Buffer[]) => {
    const all: [string, string | undefined][] = [];
    for (const each of chunks)
      forEachWrite(each, (table, field, value) => all.push([`${table} ${field}`, value?.toString('hex')]));
    return all;
  };
  const property = fc.property(fc.array(chunk, { maxLength: 60, size: 'max' }), (lists) => {
    const chunks = lists.map((list) => {
      const writes = new Writes();
      for (const [table, field, value] of list) value ? writes.set(table, field, value) : writes.delete(table, field);
      return writes.pack();
    });
    expect(listed(compacted(chunks)).sort()).toEqual([...new Map(listed(chunks))].sort());
  });
  fc.assert(property, seeded(200));
});
