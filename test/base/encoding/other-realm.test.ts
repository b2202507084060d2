import { deepStrictEqual } from 'node:assert';
import { actor, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { messageOf, reportOf } from '../../../src/base/describe.js';
import { isPlainObject } from '../../../src/base/encoding/json-text.js';
import { Copier } from '../../../src/base/encoding/storable.js';
import { inOtherRealm, ofOtherRealm } from '../../support/values.js';

test("a handler stores and returns another realm's values, and they come back as this realm's", async () => {
  const whole = {
    list: [1, { a: null }],
    at: new Date(5),
    map: new Map([['k', new Set([1])]]),
    bytes: [Uint8Array.of(1), Float32Array.of(0.5)],
  };
  const box = actor('box', {
    state: { held: value<unknown>() },
    onTimer() {},
    handlers: {
      fetch(ctx) {
        ctx.state.held.set(ofOtherRealm(whole));
        ctx.timers.set('later', { at: inOtherRealm<Date>('new Date(4e12)') });
        return ofOtherRealm(whole);
      },
    },
  });
  const run = testJob(box);
  deepStrictEqual(await run.call(box, 'k').fetch(), whole);
  deepStrictEqual(await run.state(box, 'k'), { held: whole });
});

test('a schema of another realm may be async', async () => {
  const validate = inOtherRealm<() => Promise<{ value: number }>>('async (input) => ({ value: input + 1 })');
  const checked = actor('checked', {
    inputs: { echo: { '~standard': { version: 1, vendor: 'test', validate } } },
    handlers: { echo: (_ctx, input) => input },
  });
  expect(await testJob(checked).call(checked, 'k').echo(1)).toBe(2);
});

test.each([
  ['new (class Money {})()', 'an instance of Money'],
  ['new (class Map {})()', 'an instance of Map'],
  ['new (class Points extends Array {})()', 'an instance of Points'],
  ['Object.create({ inherited: 1 })', 'an instance of Object'],
  ['Promise.resolve()', 'a promise'],
])('%s is refused there as it is here', (expression, reason) => {
  expect(() => new Copier().copy(inOtherRealm(expression), 'It')).toThrow(reason);
});

test('its objects can be CSV rows, and its errors are described in full', () => {
  expect(isPlainObject(inOtherRealm('{ a: 1 }'))).toBe(true);
  expect(messageOf(inOtherRealm("new AggregateError([new Error('v6'), new Error('v4')])"))).toBe('v6; v4');
  expect(reportOf(inOtherRealm("new TypeError('outer', { cause: new RangeError('inner') })"))).toMatchObject({
    name: 'TypeError',
    cause: { name: 'RangeError', message: 'inner' },
  });
});
