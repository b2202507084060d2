import { randomUUID } from 'node:crypto';
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { reservePort } from '../support/ports.js';
import { startRedis, type TestRedis } from '../support/redis.js';
import { startS3, type TestS3 } from '../support/s3.js';
import { begin, copyPrograms, jsonLinesOf, projectWith, tarball } from './support/installing.js';

const JEST = 'jest@30.2.0';
const program = readFileSync(new URL('./programs/server.mjs', import.meta.url), 'utf8');
const USES = [...program.matchAll(/^ {2}async '(.*)'\(\) {$/gm)].map(([, use]) => use!);

let project: string;
let redis: TestRedis;
let s3: TestS3;

beforeAll(async () => {
  [redis, s3] = await Promise.all([startRedis(), startS3()]);
  project = await projectWith('--ignore-scripts', await tarball(), JEST);
  copyPrograms(project, 'server.mjs', 'under-jest.cjs');
}, 600_000);
afterAll(() => Promise.all([redis.stop(), s3.stop()]));

test.for(USES)('nothing stays open, and the process ends by itself, after %s', async (use) => {
  const unused = await reservePort();
  onTestFinished(unused.release);
  onTestFinished(() => void process.kill(redis.pid, 'SIGCONT'));
  const { code, stdout, stderr } = await begin(mkdtempSync(join(project, 'use-')), ['node', '../server.mjs', use], {
    ...s3.env,
    REDIS: redis.url,
    REDIS_PID: String(redis.pid),
    NOBODY: `redis://127.0.0.1:${unused.port}`,
    BUCKET: s3.bucket,
    JOB: `job-${randomUUID().slice(0, 8)}`,
  }).ended;
  expect({ code, report: jsonLinesOf(stdout) }, stderr).toEqual({ code: 0, report: [{ left: [] }] });
});

test('jobs can be tested with Jest in a CommonJS project', async () => {
  const jest = ['npx', '--no', '--', 'jest', '--no-cache', '--testRegex', 'under-jest.cjs', '--json'];
  const { stdout, stderr } = await begin(project, jest).ended;
  expect(JSON.parse(stdout), stderr).toMatchObject({ success: true, numPassedTests: 3 });
});
