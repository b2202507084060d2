import { createHash, randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { promises, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { SetupError } from '../../src/base/errors.js';
import { openStore } from '../../src/checkpoint/stores/open-store.js';
import { S3Store } from '../../src/checkpoint/stores/s3-store.js';
import type { ObjectStore } from '../../src/checkpoint/stores/store.js';
import { storeOn } from '../../src/checkpoint/stores/store-backend.js';
import { connectS3, parseS3Address } from '../../src/storage/s3/client.js';
import type { S3Options } from '../../src/storage/s3/options.js';
import { startProxy } from '../support/proxy.js';
import { startS3, type TestS3 } from '../support/s3.js';
import { scratch } from '../support/scratch.js';

let s3: TestS3;
beforeAll(async () => {
  s3 = await startS3();
});
afterAll(() => s3.stop());

const bytes = (content: string): Buffer => Buffer.from(content);
const newPrefix = (): string => `${s3.url}/${randomUUID()}`;

async function open(address: string, options: S3Options = s3.options): Promise<ObjectStore> {
  const store = await openStore(address, options);
  onTestFinished(() => store.close());
  return store;
}

describe.for([
  { kind: 'folder', newAddress: () => join(scratch(), 'not', 'yet', 'there') },
  { kind: 'S3', newAddress: newPrefix },
])('a $kind store', ({ newAddress }) => {
  test('starts empty', async () => {
    const store = await open(newAddress());
    await store.check();
    expect(await store.list('job/')).toEqual([]);
    expect(await store.get('job/none')).toBeUndefined();
    await store.delete(['job/none']);
    await store.delete([]);
  });

  test('returns the bytes it was given, also to another process', async () => {
    const address = newAddress();
    const [writer, reader] = [await open(address), await open(`${address}/`)];
    const objects = {
      'job/empty': Buffer.alloc(0),
      'job/large': randomBytes(3_000_000),
      'job/view': new Uint8Array([0, 1, 2, 255, 4]).subarray(1, 4),
      'job/a b+c%20&<é>': bytes('odd name'),
    };
    for (const [name, content] of Object.entries(objects)) await writer.put(name, content);
    for (const [name, content] of Object.entries(objects)) expect((await reader.get(name))?.equals(content)).toBe(true);
    expect(await reader.list('job/')).toEqual(Object.keys(objects).sort());
  });

  test('joins pieces, also more than one system call takes', async () => {
    const store = await open(newAddress());
    const pieces = Array.from({ length: 3000 }, (_, at) => randomBytes(at % 50));
    await store.put('job/joined', pieces);
    expect(await store.get('job/joined')).toEqual(Buffer.concat(pieces));
  });

  test('lists what is below a folder and nothing beside it', async () => {
    const address = newAddress();
    const store = await open(address);
    await (await open(`${address}-2`)).put('job/foreign', bytes('x'));
    for (const name of ['job/b', 'job/a/2', 'job/a.1', 'job/a/10/x', 'job2/a']) await store.put(name, bytes(name));
    expect(await store.list('job/')).toEqual(['job/a.1', 'job/a/10/x', 'job/a/2', 'job/b']);
    expect(await store.list('job/a/')).toEqual(['job/a/10/x', 'job/a/2']);
    expect(await store.get('job/a')).toBeUndefined();
  });

  test('lists and deletes more than a thousand objects', async () => {
    const store = await open(newAddress());
    const names = Array.from({ length: 1020 }, (_, index) => `job/${index}`).sort();
    for (let start = 0; start < names.length; start += 30) {
      await Promise.all(names.slice(start, start + 30).map((name) => store.put(name, bytes('x'))));
    }
    expect(await store.list('job/')).toEqual(names);
    await store.delete(names.slice(1));
    expect(await store.list('job/')).toEqual([names[0]]);
  });

  test('never shows half an object', async () => {
    const store = await open(newAddress());
    const versions = [1, 2, 3, 4, 5].map((fill) => Buffer.alloc(1_000_000, fill));
    await store.put('job/object', versions[0]!);
    let writing = true;
    const writes = Promise.all(versions.map((version) => store.put('job/object', version))).finally(() => {
      writing = false;
    });
    do {
      const seen = (await store.get('job/object'))!;
      expect(versions.some((version) => version.equals(seen))).toBe(true);
      expect(await store.list('job/')).toEqual(['job/object']);
    } while (writing);
    await writes;
  });

  test('takes writes while their neighbours are deleted', async () => {
    const store = await open(newAddress());
    const churn = async (name: string): Promise<void> => {
      for (let round = 0; round < 20; round++) {
        await store.put(name, bytes(name));
        expect(String(await store.get(name))).toBe(name);
        await store.delete([name]);
      }
    };
    await Promise.all(['job/a/b/1', 'job/a/b/2', 'job/a/3'].map(churn));
  });

  test.for(['../out', 'job/../../out', '/out', 'job//x', ''])('refuses the name %j', async (name) => {
    const store = await open(newAddress());
    await expect(store.put(name, bytes('x'))).rejects.toThrow('is not a valid name');
    await expect(store.get(name)).rejects.toThrow('is not a valid name');
    await expect(store.delete([name])).rejects.toThrow('is not a valid name');
    await expect(store.list(`${name}/`)).rejects.toThrow('is not a valid name');
  });

  test('refuses calls once closed', async () => {
    const store = await open(newAddress());
    store.close();
    await expect(store.put('job/x', bytes('x'))).rejects.toThrow(
      /^Could not write job\/x in .+: the store is closed\.$/,
    );
  });
});

describe('a folder store', () => {
  test('hides what a killed writer left, and removes it once it is old', async () => {
    const folder = scratch();
    const store = await open(folder);
    await store.put('job/whole', bytes('x'));
    for (const name of ['.old', '.new']) writeFileSync(join(folder, 'job', `${name}.keyloom-partial`), 'half');
    utimesSync(join(folder, 'job', '.old.keyloom-partial'), 0, 0);
    expect(await store.list('job/')).toEqual(['job/whole']);
    expect(readdirSync(join(folder, 'job')).sort()).toEqual(['.new.keyloom-partial', 'whole']);
  });

  test('leaves no empty folders', async () => {
    const folder = scratch();
    const store = await open(folder);
    await store.put('job/1/a/x', bytes('x'));
    await store.delete(['job/1/a/x']);
    expect(readdirSync(folder)).toEqual([]);
  });

  test.for(['ENOENT', 'ENOTDIR'])('writes although a folder vanishes while it is made, with %s', async (code) => {
    const store = await open(scratch());
    const mkdir = vi.spyOn(promises, 'mkdir').mockRejectedValueOnce(Object.assign(new Error(code), { code }));
    syncBuiltinESMExports();
    onTestFinished(() => {
      mkdir.mockRestore();
      syncBuiltinESMExports();
    });
    await store.put('job/a/x', bytes('x'));
    expect(mkdir).toHaveBeenCalledTimes(2);
    expect(String(await store.get('job/a/x'))).toBe('x');
  });

  test('says so when a file is in the place of a folder above an object', async () => {
    const store = await open(scratch());
    await store.put('job', bytes('x'));
    await expect(store.put('job/a/x', bytes('x'))).rejects.toThrow('a file is in the place of a folder');
  });

  test('says so when a file is in its place', async () => {
    const file = join(scratch(), 'file');
    writeFileSync(file, '');
    await expect((await open(file)).check()).rejects.toEqual(
      new SetupError(`Checkpoints cannot be kept in the folder ${file}: a file is in the place of a folder.`),
    );
  });
});

describe('an S3 store', () => {
  async function behindProxy({ silenceMs = 60_000, checkTimeoutMs = 60_000 } = {}) {
    const proxy = await startProxy(s3);
    const connection = await connectS3({ ...s3.options, endpoint: proxy.endpoint }, silenceMs);
    const address = newPrefix();
    const store = storeOn(new S3Store(parseS3Address(address), connection), checkTimeoutMs);
    onTestFinished(() => store.close());
    onTestFinished(proxy.stop);
    return { proxy, store, direct: await open(address) };
  }

  /** A server that gives the answers which the test server never does. */
  async function answering(answer: (body: string) => [status: number, xml: string]) {
    const requests: { headers: IncomingHttpHeaders; body: string }[] = [];
    const server = createServer(async (request, response) => {
      const body = await text(request);
      requests.push({ headers: request.headers, body });
      const [status, xml] = answer(body);
      response.writeHead(status).end(xml);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    return { requests, store: await open('s3://bucket', { ...s3.options, endpoint }) };
  }

  test.for(['AWS_ENDPOINT_URL', 'AWS_ENDPOINT_URL_S3'])('is found through %s, by path', async (variable) => {
    onTestFinished(() => void vi.unstubAllEnvs());
    const env = { ...s3.env, AWS_ENDPOINT_URL: '', AWS_ENDPOINT_URL_S3: '', [variable]: s3.options.endpoint };
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    const address = newPrefix();
    await (await open(address, {})).put('job/x', bytes('found'));
    expect(String(await (await open(address)).get('job/x'))).toBe('found');
  });

  test('never takes a missing bucket for an empty one', async () => {
    const store = await open('s3://no-such-bucket/x');
    await expect(store.check()).rejects.toEqual(
      new SetupError(
        `Checkpoints cannot be kept in s3://no-such-bucket/x at ${s3.options.endpoint}: the bucket does not exist.`,
      ),
    );
    await expect(store.get('job/x')).rejects.toThrow('the bucket does not exist');
    await expect(store.list('job/')).rejects.toThrow('the bucket does not exist');
  });

  test('says in one sentence that the server is down', async () => {
    const { proxy, store } = await behindProxy();
    await proxy.stop();
    await expect(store.check()).rejects.toThrow(
      /^Checkpoints cannot be kept in s3:.+: connect ECONNREFUSED [\d.:]+\.$/,
    );
  });

  test('gives up on a silent server', async () => {
    const { proxy, store } = await behindProxy({ silenceMs: 200, checkTimeoutMs: 100 });
    proxy.stall();
    await expect(store.check()).rejects.toThrow('there was no answer in 0.1 s.');
    await expect(store.put('job/x', bytes('x'))).rejects.toThrow('the server did not answer in time.');
  });

  test('gives up on a body that stalls', async () => {
    const { proxy, store, direct } = await behindProxy({ silenceMs: 300 });
    await direct.put('job/x', randomBytes(200_000));
    proxy.stallAfter(50_000);
    await expect(store.get('job/x')).rejects.toThrow(/^Could not read job\/x in .+ did not answer in time\.$/);
  });

  test('reads a body again that broke off', async () => {
    const { proxy, store, direct } = await behindProxy();
    const content = randomBytes(200_000);
    await direct.put('job/x', content);
    const stalled = proxy.stallAfter(50_000);
    const read = store.get('job/x');
    await stalled;
    proxy.cut();
    proxy.resume();
    expect((await read)?.equals(content)).toBe(true);
  });

  test('writes again when the reply is lost', async () => {
    const { proxy, store, direct } = await behindProxy();
    await Promise.all([proxy.cutBeforeReply('PUT '), store.put('job/x', bytes('x'))]);
    expect(String(await direct.get('job/x'))).toBe('x');
  });

  test('ends pending calls when closed', async () => {
    const { proxy, store } = await behindProxy();
    proxy.stall();
    const read = store.get('job/x');
    store.close();
    await expect(read).rejects.toThrow('the store is closed');
  });

  test('retries and then reports the keys that a delete kept', async () => {
    const kept = '<DeleteResult><Error><Key>job/kept</Key><Code>AccessDenied</Code></Error></DeleteResult>';
    const { store, requests } = await answering(() => [200, kept]);
    await expect(store.delete(['job/gone', 'job/kept'])).rejects.toThrow(
      'kept 1 object, first job/kept (AccessDenied)',
    );
    expect(requests.map(({ body }) => body.includes('job/gone'))).toEqual([true, false, false]);
  });

  test('deletes at most 1,000 keys a call, and sends the checksum that all stores know', async () => {
    const { store, requests } = await answering((body) => [200, body.includes('<Key>') ? '<DeleteResult/>' : '']);
    await store.put('job/x', bytes('content'));
    await store.delete(Array.from({ length: 1001 }, (_, index) => `job/${index}`));
    expect(requests.map(({ body }) => body.split('<Key>').length - 1)).toEqual([0, 1000, 1]);
    for (const { headers, body } of requests) {
      expect(headers['content-md5']).toBe(createHash('md5').update(body).digest('base64'));
    }
    expect(Object.keys(requests[0]!.headers).filter((name) => name.includes('checksum'))).toEqual([]);
  });

  test('does not repeat credentials that a server quotes', async () => {
    const denial = '<Error><Code>InvalidAccessKeyId</Code><Message>No key test-key here</Message></Error>';
    const { store } = await answering(() => [403, denial]);
    await expect(store.check()).rejects.toThrow(/: access was denied \(InvalidAccessKeyId\), so check the [a-z ]+\.$/);
  });
});

test.for(['s3://key:secret@bucket/x', 's3://', 's3:/bucket', 'gs://key:secret@bucket', ''])(
  'the address %j is refused without its credentials',
  async (address) => {
    const error = await openStore(address, s3.options).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toContain('s3://bucket/');
    expect(error.message).not.toContain('secret');
  },
);
