import { join, resolve } from 'node:path';

/** The folder of real event data, if any. Tests that need it use `describe.skipIf(!testData)`. */
export const testData: string | undefined = process.env.KEYLOOM_TEST_DATA
  ? resolve(process.env.KEYLOOM_TEST_DATA)
  : undefined;

/** The path of a file in that folder. Safe to call in the body of a skipped suite. */
export function dataFile(name: string): string {
  return join(testData ?? 'KEYLOOM_TEST_DATA-is-not-set', name);
}
