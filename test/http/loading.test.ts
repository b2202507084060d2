import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { bundle } from '../support/bundle.js';
import { startRedis } from '../support/redis.js';

// It needs a process of its own, since other tests have loaded these packages into this one.
test('zod is loaded only for a port, and the OpenAPI generator only for the description', async () => {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const [program] = await bundle([new URL('loading-program.ts', import.meta.url)]);
  const { stdout } = await promisify(execFile)(process.execPath, [program!, redis.url]);
  expect([...new Set(stdout.trimEnd().split('\n'))]).toEqual([
    'started without a port',
    'imported zod',
    'started with a port',
    'imported @asteasolutions/zod-to-openapi',
    'got the description: 200',
  ]);
});
