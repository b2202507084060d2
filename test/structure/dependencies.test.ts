import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const read = (name: string) => JSON.parse(readFileSync(new URL(`../../${name}`, import.meta.url), 'utf8'));

/** Keyloom relies on more of these than their public interfaces, so a minor release may break it. Users get no lock file. */
const USED_INSIDE = ['bullmq', 'ioredis', 'kafkajs', 'msgpackr', 'papaparse'];

test.for(USED_INSIDE)('users get the minor version of %s that the tests run on', (name) => {
  const [major, minor] = read('package-lock.json').packages[`node_modules/${name}`].version.split('.');
  expect(read('package.json').dependencies[name]).toMatch(new RegExp(`^~?${major}\\.${minor}\\.\\d+$`));
});
