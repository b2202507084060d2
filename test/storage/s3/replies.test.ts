import { createHash } from 'node:crypto';
import { fileSink, fileSource } from 'keyloom';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { Bucket } from '../../../src/storage/s3/bucket.js';
import { contextOf, readerOf, writerOf } from '../../connectors/by-hand.js';
import { usePrefixes } from '../../connectors/files/bucket.js';
import { type S3Quirk, type S3Reply, s3Error, startS3Front } from '../../support/s3-front.js';

const newPrefix = usePrefixes();

/** The users of S3, on a new prefix that holds the object `in/a.jsonl`. */
async function behind(quirk: S3Quirk) {
  const prefix = newPrefix();
  await prefix.bucket.put(`${prefix.key}in/a.jsonl`, '{"n":1}\n');
  const s3 = await startS3Front(prefix.server, quirk);
  const store = await openStore(prefix.url, s3);
  onTestFinished(() => store.close());
  const source = (path = 'in/') => fileSource(`${prefix.url}/${path}`, { s3 });
  const read = async (path?: string) => (await (await readerOf(source(path))).drain()).records;
  return { ...prefix, s3, store, source, read };
}

const listing = (xml: string): S3Reply => ({ status: 200, body: `<ListBucketResult>${xml}</ListBucketResult>` });

describe('a listing', () => {
  test('goes on after a page that is truncated and empty', async () => {
    const { store, read, key } = await behind(({ query }, pass) => {
      if (!query.has('list-type')) return pass();
      return query.has('continuation-token')
        ? listing(`<IsTruncated>false</IsTruncated><Contents><Key>${key}in/a.jsonl</Key></Contents>`)
        : listing('<IsTruncated>true</IsTruncated><NextContinuationToken>more</NextContinuationToken>');
    });
    expect([await store.list('in/'), await read()]).toEqual([['in/a.jsonl'], [{ n: 1 }]]);
  });

  test.for([
    ['is truncated and has no token', listing('<IsTruncated>true</IsTruncated>'), 'cut the list short'],
    ['is an empty reply', { status: 200 }, 'is no list'],
    ['is a web page', { status: 200, body: '<html><body>Please wait</body></html>' }, 'is no list'],
    ['is an error with status 200', s3Error(200, 'InternalError'), 'InternalError'],
  ] as const)('that %s does not pass for all there is', async ([, reply, reason]) => {
    const { store, source } = await behind(({ query }, pass) => (query.has('list-type') ? reply : pass()));
    await expect(source().splits(contextOf())).rejects.toThrow(reason);
    await expect(store.list('in/')).rejects.toThrow(reason);
    await expect(store.check()).rejects.toThrow(reason);
  });

  test('keeps blanks, digits and escaped characters in keys', async () => {
    const { store, key } = await behind(() =>
      listing(`<IsTruncated>false</IsTruncated><Contents><Key>${key}in/007 &amp;amp;&#x1;&#13;+%20 </Key></Contents>`),
    );
    expect(await store.list('in/')).toEqual(['in/007 &amp;\x01\r+%20 ']);
  });
});

describe('a missing object', () => {
  test('is told from a forbidden one where both are answered with 403', async () => {
    const { store } = await behind(({ key }, pass) => (key === '' ? pass() : s3Error(403, 'AccessDenied')));
    expect(await store.get('in/a')).toBeUndefined();
    await expect(store.get('in/a.jsonl')).rejects.toThrow('access was denied');
  });

  test('is no obstacle to reading the folder of that name with rights to that folder alone', async () => {
    const { read } = await behind(({ key, query }, pass) =>
      (key || query.get('prefix')!).includes('/in/') ? pass() : s3Error(403, 'AccessDenied'),
    );
    expect(await read('in')).toEqual([{ n: 1 }]);
    await expect(read('other')).rejects.toThrow('access was denied');
  });

  test("is not inferred from a gateway's 404, which would cost the sink its staged records", async () => {
    let down = true;
    const { url, s3, bucket, key, names } = await behind((request, pass) =>
      down && request.method === 'GET' && request.key !== '' ? { status: 404, body: '404 page not found' } : pass(),
    );
    const sink = fileSink<object>(`${url}/out`, { s3 });
    const failure = await (await writerOf(sink)).write('1', [{ n: 1 }]).catch((error: Error) => error.message);
    down = false;
    await writerOf(sink);
    const visible = (await names()).filter((name) => /^out\/[^.]/.test(name));
    const texts = await Promise.all(visible.map(async (name) => String((await bucket.get(key + name))!.bytes)));
    expect(texts).toEqual(['{"n":1}\n']);
    expect(failure).toContain('status 404');
  });
});

test('a source reads a range again that broke off', async () => {
  let cuts = 1;
  const { read } = await behind(async ({ headers }, pass) => ({
    ...(await pass()),
    ...(headers.range && cuts-- > 0 && { cutAfter: 3 }),
  }));
  expect(await read()).toEqual([{ n: 1 }]);
});

test('an archived object is not blamed on the credentials', async () => {
  const { read } = await behind(({ headers }, pass) => (headers.range ? s3Error(403, 'InvalidObjectState') : pass()));
  await expect(read()).rejects.toThrow('it is archived');
});

describe('an upload', () => {
  async function upload(quirk: S3Quirk, bytes: number): Promise<number | undefined> {
    const { server, s3, bucket: direct, key } = await behind(quirk);
    const bucket = await Bucket.connect(server.bucket, s3);
    onTestFinished(() => bucket.close());
    async function* pieces(): AsyncGenerator<Buffer> {
      yield Buffer.alloc(bytes, 'x');
    }
    await bucket.upload(`${key}out`, pieces());
    return (await direct.head(`${key}out`))?.size;
  }

  test.for([10, 9 << 20])('of %i bytes has the checksums that a bucket with Object Lock demands', async (bytes) => {
    const locked: S3Quirk = ({ method, headers, body }, pass) =>
      method !== 'PUT' || headers['content-md5'] === createHash('md5').update(body).digest('base64')
        ? pass()
        : s3Error(400, 'InvalidRequest');
    expect(await upload(locked, bytes)).toBe(bytes);
  });

  test('is completed again after an error with status 200', async () => {
    let errors = 1;
    const failing: S3Quirk = ({ method, query }, pass) =>
      method === 'POST' && query.has('uploadId') && errors-- > 0 ? s3Error(200, 'InternalError') : pass();
    expect(await upload(failing, 9 << 20)).toBe(9 << 20);
  });
});

test.for([
  ["the SDK's checksum headers", (names: string[]) => names.some((name) => name.includes('checksum'))],
  ['deleting many objects at once', () => true],
] as const)('checkpoints are deleted in a store that does not know %s', async ([, refuses]) => {
  const methods = new Set<string>();
  const { store, names } = await behind(({ method, query, headers }, pass) => {
    methods.add(method);
    return query.has('delete') && refuses(Object.keys(headers)) ? s3Error(501, 'NotImplemented') : pass();
  });
  await store.delete(['in/a.jsonl', 'in/none']);
  expect(await names()).toEqual([]);
  expect(methods.has('DELETE')).toBe(refuses([]));
});
