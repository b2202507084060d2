import fc from 'fast-check';
import { expect, test } from 'vitest';
import { toJsonText } from '../../../src/base/encoding/json-text.js';
import { JsonWriter } from '../../../src/base/encoding/json-writer.js';
import { internalName, ofOtherRealm } from '../../support/values.js';

function written(value: unknown): string {
  const writer = new JsonWriter();
  writer.text('before ');
  writer.json(value);
  return writer.written.toString().slice('before '.length);
}

test('any value is written as toJsonText writes it', () => {
  const anything = fc.anything({
    stringUnit: fc.constantFrom('a', 'b', '1', ' ', '"', '\\', '\n', '\x7f', 'é', '😀', '\ud800'),
    withBigInt: true,
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    withTypedArray: true,
    withSparseArray: true,
    key: fc.oneof(fc.string(), internalName),
  });
  fc.assert(
    fc.property(fc.oneof(anything, fc.jsonValue()), (value) => {
      expect(written({ value })).toBe(toJsonText({ value }));
      expect(written(ofOtherRealm({ value }))).toBe(toJsonText({ value }));
    }),
    { numRuns: 500 },
  );
});

test('whole numbers keep their digits around each power of ten', () => {
  const numbers = Array.from({ length: 23 }, (_, power) => [-1, 0, 1].map((step) => 10 ** power + step)).flat();
  for (const number of [...numbers, Number.MAX_SAFE_INTEGER, 2 ** 31, 2 ** 32]) {
    expect(written([number, -number])).toBe(JSON.stringify([number, -number]));
  }
});

test('a value with no form in JSON is refused', () => {
  expect(() => written(undefined)).toThrow('cannot be written as JSON');
  expect(() => written({ run() {} })).toThrow('cannot be written as JSON');
});
