import { expect, test } from 'vitest';
import { disagreements, expectNone, paired } from './support/compare.js';
import { chosenFamilies, isChosen } from './support/families.js';
import type { Answer } from './support/family.js';
import { record, recorded } from './support/fixture.js';
import { askFlink } from './support/flink.js';
import { keyCases, misplacedKeys } from './support/keys.js';

const timeout = 900_000;

/** Asks Flink and records its answers. In CI nothing is written: the committed fixture must hold them already. */
async function answersTo<Reply>(family: string, cases: { name: string }[]): Promise<Reply[]> {
  const answers = await askFlink<Reply>(family, cases);
  if (!process.env.CI) record(family, cases, answers);
  expect(recorded(family, cases), `The fixture of '${family}' is not what Flink says`).toEqual(answers);
  return answers;
}

for (const [name, family] of await chosenFamilies()) {
  const cases = family.cases();
  test(`${name}: ${cases.length} cases agree with a running Flink`, { timeout }, async () => {
    await expectNone(disagreements(family, paired(cases, await answersTo<Answer>(name, cases))));
  });
}

if (isChosen('key-groups')) {
  test('key groups agree with a running Flink', { timeout }, async () => {
    const cases = keyCases();
    expect(misplacedKeys(cases, await answersTo('key-groups', cases))).toEqual([]);
  });
}
