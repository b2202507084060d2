import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { connect, start } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, onTestFinished, test } from 'vitest';
import app, { bucket } from '../../examples/rate-limiter/job.js';
import { limitedServer } from '../../examples/rate-limiter/server.js';
import { scratch } from '../support/scratch.js';
import { expectExampleToMatchReadme } from './run-example.js';

test('a key gets three requests at once and then one a minute, and is forgotten when idle', async () => {
  const run = testJob(app, { crashSeed: 1 });
  const take = () => run.call(bucket, 'ada').take();
  for (const remaining of [2, 1, 0]) expect(await take()).toEqual({ allowed: true, remaining });
  await run.advanceTime('45s');
  expect(await take()).toEqual({ allowed: false, retryAfterMs: 15_000 });
  await run.advanceTime('15s');
  expect(await take()).toEqual({ allowed: true, remaining: 0 });
  await run.advanceTime('1h');
  expect(run.storedFields).toBe(0);
  expect(await take()).toEqual({ allowed: true, remaining: 2 });
});

test('of requests that come together three pass, and a bad key or a missing worker gets its own status', async () => {
  const dataDir = join(scratch(), 'data');
  const worker = await start(app, { dataDir });
  onTestFinished(() => worker.stop());
  const client = await connect(app, { dataDir });
  onTestFinished(() => client.close());
  const server = limitedServer(client).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
  const statusFor = async (key?: string) => (await fetch(url, { headers: key ? { 'x-api-key': key } : {} })).status;

  const statuses = await Promise.all(Array.from({ length: 6 }, () => statusFor('ada')));
  expect(statuses.sort()).toEqual([200, 200, 200, 429, 429, 429]);
  expect(await statusFor()).toBe(401);
  expect(await statusFor('k'.repeat(5000))).toBe(400);
  await worker.stop();
  expect(await statusFor('bob')).toBe(503);
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('rate-limiter'));
