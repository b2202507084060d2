import fc from 'fast-check';
import { expect, test } from 'vitest';
import { toJsonText } from '../../../src/base/encoding/json-text.js';
import { ofOtherRealm } from '../../support/values.js';

test('a JSON value is written as JSON.stringify writes it, whichever realm made it', () => {
  fc.assert(
    fc.property(fc.jsonValue(), (value) => {
      expect(toJsonText({ value })).toBe(JSON.stringify({ value }));
      expect(toJsonText(ofOtherRealm({ value }))).toBe(JSON.stringify({ value }));
    }),
    { numRuns: 500 },
  );
});

test('a value that JSON cannot hold is written in a form that keeps its content', () => {
  const value = [1n, new Set([2]), new Map([['a', 3]]), new Map([[4, 5]]), Buffer.from('6'), Number.NaN];
  const expected = '["1",[2],{"a":3},[[4,5]],"Ng==","NaN"]';
  expect([toJsonText(value), toJsonText(ofOtherRealm(value))]).toEqual([expected, expected]);
});

test('a value with no form in JSON is refused', () => {
  expect(() => toJsonText(undefined)).toThrow('cannot be written as JSON');
  expect(() => toJsonText({ run() {} })).toThrow('cannot be written as JSON');
});
