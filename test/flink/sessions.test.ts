import { expect, test } from 'vitest';
import windows from './families/windows.js';
import { recorded } from './support/fixture.js';
import { askKeyloom } from './support/keyloom.js';

const cases = windows.cases();

async function answersTo(name: string) {
  const at = cases.findIndex((one) => one.name === name);
  return { flink: recorded('windows', cases)[at], keyloom: await askKeyloom(windows, cases[at]!) };
}

test('with a gap of 5, a record at 0, watermark 6 and a record at 3 give two sessions and nothing late', async () => {
  const main = [
    [1, 4, ['a', 0, 5, [0]]],
    [3, 7, ['a', 3, 8, [2]]],
  ];
  expect(await answersTo('after-a-closed-session')).toEqual({ flink: { main, late: [] }, keyloom: { main, late: [] } });
});

test('a session keeps the records that Flink loses when a record proposes the very span they merged into', async () => {
  expect(await answersTo('same-span-twice')).toEqual({
    flink: { main: [[3, 5, ['a', 0, 6, [2]]]], late: [] },
    keyloom: { main: [[3, 5, ['a', 0, 6, [0, 1, 2]]]], late: [] },
  });
});
