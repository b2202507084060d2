import { expect, test } from 'vitest';
import { AdaptiveCount } from '../../../src/storage/redis/plain-reads.js';

const MIB = 1024 * 1024;

/** The count after at least `fields` fields have been read, each as `reply` gives them. */
function countAfter(fields: number, reply: (count: number) => Buffer[]): AdaptiveCount {
  const count = new AdaptiveCount();
  for (let read = 0; read < fields; ) {
    read += count.value;
    count.saw(reply(count.value));
  }
  return count;
}

test('a short run of fields that a pattern hides does not lead to a large read, but a long one does', () => {
  expect(countAfter(10, () => []).value).toBe(5);
  expect(countAfter(10_000, () => []).value).toBe(1000);
});

test('small values are soon read a thousand at a time, and large ones singly again', () => {
  const count = countAfter(1000, (length) => Array(length).fill(Buffer.alloc(20)));
  expect(count.value).toBe(1000);
  count.saw(Array(1000).fill(Buffer.alloc(MIB)));
  expect(count.value).toBe(1);
});
