import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decode, encode } from '../../../src/base/encoding/codec.js';
import { type LuaInput, packForLua, unpackFromLua } from '../../../src/base/encoding/lua-pack.js';
import { Copier, clone, unchanged } from '../../../src/base/encoding/storable.js';
import { MAX_MESSAGE_BYTES } from '../../../src/base/limits.js';
import { internalName, ofOtherRealm, sharing, sparseArrayOf } from '../../support/values.js';

const text = fc.string({ unit: 'binary' });
const name = fc.oneof(
  text,
  fc.constantFrom('constructor', 'toJSON', 'hasOwnProperty', 'toString', '0', 'length'),
  internalName,
);
const { storable } = fc.letrec((tie) => ({
  storable: fc.oneof(
    { depthSize: 'small' },
    fc.oneof(
      text,
      fc.double().map((number) => number + 0),
      fc.maxSafeInteger(),
      fc.bigInt(),
      fc.constantFrom(null, undefined, true, false),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array(),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.int32Array(),
    ),
    fc.oneof(fc.array(tie('storable')), sparseArrayOf(tie('storable')), sharing(tie('storable'))),
    fc
      .array(
        fc.tuple(
          name.filter((key) => key !== '__proto__'),
          tie('storable'),
        ),
      )
      .map(Object.fromEntries),
    fc.array(fc.tuple(tie('storable'), tie('storable'))).map((entries) => new Map(entries)),
    fc.array(tie('storable')).map((items) => new Set(items)),
  ),
}));

describe('a storable value', () => {
  test('comes back the same from a copy, a clone and the encoding, within the estimated size', () => {
    const copier = new Copier();
    fc.assert(
      fc.property(storable, fc.boolean(), (value, isForeign) => {
        const copy = copier.copy(isForeign ? ofOtherRealm(value) : value, 'It');
        const bytes = encode(copy);
        expect(bytes.length).toBeLessThanOrEqual(copier.bytes);
        expect(decode(bytes)).toEqual(value);
        expect(unchanged(copy, decode(bytes))).toBe(true);
        expect(unchanged(copy, clone(copy))).toBe(true);
      }),
      { numRuns: 1500, seed: 1 },
    );
  });

  const cycle: Record<string, unknown> = { list: [] };
  (cycle.list as unknown[]).push(cycle);
  class Money {}
  test.each([
    [{ a: [1, () => {}] }, 'value.a[1] is a function'],
    [{ price: new Money() }, 'value.price is an instance of Money'],
    [new Map([['k', Symbol('s')]]), 'value.k is a symbol'],
    [cycle, 'value.list[0] is a cycle'],
    [Array.from({ length: 101 }).reduce((inner) => [inner], 0), 'it nests deeper than 100 levels'],
    [['😀'.slice(0, 1)], 'value[0] is text with half of a surrogate pair'],
    [JSON.parse('{"__proto__": 1}'), 'value.__proto__ is a forbidden property name'],
    [{ user: Promise.resolve() }, 'value.user is a promise'],
    ['x'.repeat(MAX_MESSAGE_BYTES), `over the limit of ${MAX_MESSAGE_BYTES}`],
  ])('is told from one that is not: %#', (value, reason) => {
    expect(() => new Copier().copy(value, 'It')).toThrow(reason);
  });

  test('may be nearly as large as the limit', () => {
    const value = 'x'.repeat(MAX_MESSAGE_BYTES - 5);
    expect(new Copier().copy(value, 'It')).toBe(value);
  });

  test('has no negative zero, in memory or stored', () => {
    expect(Object.is(new Copier().copy(-0, 'It'), 0)).toBe(true);
  });
});

test('what is packed for Lua is read back by the unpacker and by msgpackr', () => {
  const { input } = fc.letrec((tie) => ({
    input: fc.oneof(
      fc.string({ unit: 'binary', maxLength: 80 }),
      fc.double(),
      fc.boolean(),
      fc.array(tie('input'), { maxLength: 20 }),
    ),
  }));
  const asText = (value: unknown): unknown =>
    Array.isArray(value) ? value.map(asText) : Buffer.isBuffer(value) ? String(value) : value;
  fc.assert(
    fc.property(input, (value) => {
      const packed = packForLua(value as LuaInput);
      expect(asText(unpackFromLua(packed))).toEqual(value);
      expect(decode(packed)).toEqual(value);
    }),
    { numRuns: 300, seed: 1 },
  );
});
