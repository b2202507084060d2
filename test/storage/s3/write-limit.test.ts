import { fileSink } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { Bucket } from '../../../src/storage/s3/bucket.js';
import { contextOf, range } from '../../connectors/by-hand.js';
import { usePrefixes } from '../../connectors/files/bucket.js';
import { s3Error, startS3Front } from '../../support/s3-front.js';

const newPrefix = usePrefixes();

test('workers that start together pass the check of a sink on a store that limits the writes to a key', async () => {
  const { server, url, bucket, key: prefix } = newPrefix();
  const written = new Set<string>();
  const s3 = await startS3Front(server, ({ method, key }, pass) => {
    if (method !== 'PUT') return pass();
    // R2 takes another write a second later. No start should have to wait for that.
    if (written.has(key)) return s3Error(400, 'WrittenTwice');
    written.add(key);
    return pass();
  });
  await Promise.all(range(0, 6).map(() => fileSink(url, { s3 }).check!(contextOf())));
  expect(written.size).toBe(6);
  expect(await bucket.firstKey(prefix)).toBeUndefined();
});

test('a write or a delete that comes too soon after another is repeated after the SDK has given up', async () => {
  const { server, bucket: direct, key } = newPrefix();
  const tries = { PUT: 0, DELETE: 0 };
  const s3 = await startS3Front(server, ({ method }, pass) =>
    ++tries[method as keyof typeof tries] <= 3 ? s3Error(429, 'TooManyRequests') : pass(),
  );
  const bucket = await Bucket.connect(server.bucket, s3);
  onTestFinished(() => bucket.close());
  await direct.put(`${key}old`, '');
  await Promise.all([bucket.put(`${key}new`, 'x'), bucket.delete(`${key}old`)]);
  expect([await direct.head(`${key}new`), await direct.head(`${key}old`)]).toMatchObject([{ size: 1 }, undefined]);
});
