import { expect, test } from 'vitest';
import { fileSource } from '../../../src/connectors/files/file-source.js';
import { startS3Front } from '../../support/s3-front.js';
import { usePrefixes } from './bucket.js';
import { contextWith, range } from './drive.js';

const newPrefix = usePrefixes();

test('objects share one client, and a start asks only about those whose ETag has changed', async () => {
  const { server, bucket, key, url } = newPrefix();
  for (const n of range(0, 12)) await bucket.put(`${key}${n}.jsonl`, `${n}\n`);
  const asked: string[] = [];
  const front = await startS3Front(server, (request, pass) => {
    if (request.key.endsWith('.jsonl')) asked.push(request.key);
    return pass();
  });
  // Each client copies the credentials once.
  let clients = 0;
  const credentials = {
    secretAccessKey: front.credentials.secretAccessKey,
    get accessKeyId() {
      clients++;
      return front.credentials.accessKeyId;
    },
  };
  const context = contextWith();
  const source = fileSource(url, { s3: { ...front, credentials } });
  const splits = await source.splits(context);
  const afterListing = clients;
  const positions = new Map<string, unknown>();
  for (const split of splits) {
    const reader = await source.open(split, undefined, context);
    positions.set(split, (await reader.read())!.position);
    await reader.close();
  }
  expect(clients).toBe(afterListing);

  const start = async (): Promise<void> => {
    const next = fileSource(url, { s3: front });
    asked.length = 0;
    for (const split of await next.splits(context)) await next.checkFinished!(split, positions.get(split), context);
  };
  await start();
  expect(asked).toEqual([]);
  await bucket.put(`${key}7.jsonl`, '"other"\n');
  await expect(start()).rejects.toThrow(/7.jsonl has been replaced/);
  expect(new Set(asked)).toEqual(new Set([`${key}7.jsonl`]));
});

test('an object that is no longer listed is forgotten only if it was read and has been deleted', async () => {
  const { server, bucket, key, url } = newPrefix();
  await bucket.put(`${key}here.csv`, 'a\n1\n');
  const source = fileSource(`${url}/*.jsonl`, { s3: server.options, follow: true });
  const fateOf = (name: string, finished: boolean) =>
    source.unlisted!(`${url}/${name}`, { position: {}, finished }, contextWith());
  expect(await fateOf('gone.jsonl', true)).toBe('deleted');
  expect(await fateOf('gone.jsonl', false)).toBe('read');
  expect(await fateOf('here.csv', true)).toBe('excluded');
});
