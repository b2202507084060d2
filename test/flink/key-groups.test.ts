import { expect, test } from 'vitest';
import { murmur3 } from '../../src/dispatcher/key-group.js';
import { recorded } from './support/fixture.js';
import { keyCases, LOWEST_MURMUR, misplacedKeys } from './support/keys.js';

const cases = keyCases();

test('keys are in the groups that Flink put them in', () => {
  expect(misplacedKeys(cases, recorded('key-groups', cases))).toEqual([]);
});

test('the keys number 10,000, and take in non-Latin text, emoji and the lowest hash', () => {
  const keys = [...new Set(cases.flatMap((one) => one.keys))];
  expect(keys.length).toBeGreaterThanOrEqual(10_000);
  for (const kind of [/\p{Script=Cyrillic}/u, /\p{Script=Han}/u, /\p{Emoji_Presentation}/u])
    expect(keys.filter((key) => kind.test(key)).length).toBeGreaterThan(1000);
  const javaHash = [...LOWEST_MURMUR].reduce((hash, letter) => (hash * 31 + letter.charCodeAt(0)) | 0, 0);
  expect(murmur3(javaHash, 0)).toBe(-(2 ** 31));
});
