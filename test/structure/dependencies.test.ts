import { readFileSync } from 'node:fs';
import { satisfies } from 'semver';
import { expect, test } from 'vitest';

const read = (name: string) => JSON.parse(readFileSync(new URL(`../../${name}`, import.meta.url), 'utf8'));
const locked: Record<string, { version: string; resolved?: string; engines?: { node?: string } }> =
  read('package-lock.json').packages;

/** Keyloom relies on more of these than their public interfaces, so a minor release may break it. Users get no lock file. */
const USED_INSIDE = [
  '@asteasolutions/zod-to-openapi',
  'bullmq',
  'croner',
  'ioredis',
  'kafkajs',
  'msgpackr',
  'papaparse',
];
const OLDEST_NODE = '20.19.0';

test.for(USED_INSIDE)('users get the minor version of %s that the tests run on', (name) => {
  const [major, minor] = locked[`node_modules/${name}`]!.version.split('.');
  expect(read('package.json').dependencies[name]).toMatch(new RegExp(`^~?${major}\\.${minor}\\.\\d+$`));
});

// Otherwise npm warns with EBADENGINE. Two versions in package.json are held back for this: knip, whose 6.56 needs
// strip-json-comments 5.1, and, under `overrides`, light-my-request (used by fauxqs), whose 6.8 needs cookie 2.
test(`every package in the lock file accepts Node ${OLDEST_NODE}`, () => {
  const refusing = Object.entries(locked)
    .filter(([, { engines }]) => !satisfies(OLDEST_NODE, engines?.node ?? '*'))
    .map(([path, { version, engines }]) => `${path}@${version} needs Node ${engines!.node}`);
  expect(refusing).toEqual([]);
});

test('the lock file names no registry', () => {
  expect(Object.keys(locked).filter((path) => locked[path]!.resolved)).toEqual([]);
});
