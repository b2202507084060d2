import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test } from 'vitest';
import { redact } from '../../src/base/log/secrets.js';
import { createApp, handlerOf } from '../../src/http/app.js';
import { Gateway } from '../../src/http/gateway.js';
import { Guard } from '../../src/http/guard.js';
import { listen } from '../../src/http/listener.js';
import type { ServerOptions } from '../../src/http/options.js';
import type { ServedWorker } from '../../src/http/served-worker.js';
import { serve } from '../../src/http/server.js';
import { callerOf, DESCRIPTION, verdict } from './caller.js';
import { selfSigned } from './self-signed.js';

const [token, readToken] = ['full-0123456789abcdef', 'read-0123456789abcdef'];
const bearer = (secret: string) => ({ authorization: `Bearer ${secret}` });

/** A worker that has yet to reach Redis, so whatever passes the guard and needs the job is answered with 503. */
const STARTING: ServedWorker = {
  job: 'bank',
  log: { info() {}, warn() {}, error() {} },
  state: () => 'starting',
  isFull: () => false,
  scrape: async () => ({ contentType: 'text/plain', text: 'up 1' }),
  openClient: () => undefined,
};

/** It always listens on loopback, and has the rules of `address`. */
async function portWithRulesOf(address: string, options: ServerOptions = {}, limits = {}): Promise<number> {
  const gateway = new Gateway(STARTING);
  const listener = await listen(
    { port: 0 },
    () => handlerOf(createApp(STARTING, new Guard(options, address), gateway)),
    limits,
  );
  onTestFinished(async () => void (await Promise.all([gateway.close(), listener.close()])));
  return listener.address.port;
}

const GUARDED = Object.entries(DESCRIPTION.paths)
  .filter(([path]) => path.startsWith('/v1'))
  .flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => [method.toUpperCase(), path.replace(/[{}]/g, '')] as const),
  )
  .concat([
    ['GET', '/'],
    ['GET', '/dashboard.js'],
    ['GET', '/nothing'],
    ['POST', '/metrics'],
  ]);

test('only addresses that no other machine can reach count as loopback', () => {
  const isLoopback = (address: string): boolean => new Guard({}, address).isLoopback;
  expect(['127.0.0.1', '127.8.9.1', '::1', '::ffff:127.0.0.1'].filter((address) => !isLoopback(address))).toEqual([]);
  expect(['0.0.0.0', '::', '192.0.2.1', '::ffff:192.0.2.1', '2001:db8::1'].filter(isLoopback)).toEqual([]);
});

describe('beyond loopback', () => {
  test('without a token, only the probes and the metrics are on', async () => {
    const api = callerOf(await portWithRulesOf('0.0.0.0'), { headers: { host: 'worker.example' } });
    expect(
      await Promise.all(['/healthz', '/readyz', '/metrics'].map(async (path) => verdict(await api.get(path)))),
    ).toEqual(['200', '503', '200']);
    for (const [method, path] of GUARDED)
      expect(verdict(await api.send(method, path, bearer(token))), path).toBe('403 api-off');
  });

  test('all else needs a token, and the read-only one changes nothing', async () => {
    const api = callerOf(await portWithRulesOf('0.0.0.0', { token, readToken }), {
      headers: { host: 'worker.example' },
    });
    for (const path of ['/healthz', '/metrics']) expect(verdict(await api.get(path))).toBe('200');
    for (const [method, path] of GUARDED) {
      expect(verdict(await api.send(method, path)), path).toBe('401 unauthorized');
      if (method !== 'POST') continue;
      expect(verdict(await api.post(path, {}, bearer(readToken))), path).toBe('403 read-only');
    }
    for (const authorization of [`Bearer ${token}x`, `Bearer ${token.slice(0, -1)}`, 'Bearer', token, 'Basic Og==']) {
      expect(verdict(await api.get('/v1/worker', { authorization }))).toBe('401 unauthorized');
    }
    expect((await api.get('/v1/worker', bearer(readToken))).body.access).toBe('read');
    expect((await api.get('/v1/worker', bearer(token))).body.access).toBe('full');
    expect(verdict(await api.post('/v1/send/a/b', { key: 'k' }, bearer(token)))).toBe('503 unavailable');

    // A browser is made to ask for the page's token, but not at every poll.
    expect((await api.get('/')).headers['www-authenticate']).toMatch(/^Basic /);
    expect((await api.get('/v1/worker')).headers['www-authenticate']).toMatch(/^Bearer /);
    const basic = { authorization: `Basic ${btoa(`anyone:${readToken}`)}` };
    expect((await api.get('/v1/worker', basic)).body.access).toBe('read');
  });

  test('allowed hosts, once given, are the only names', async () => {
    const port = await portWithRulesOf('0.0.0.0', { token, allowedHosts: ['Jobs.example'] });
    const api = callerOf(port, { headers: bearer(token) });
    expect(verdict(await api.get('/v1/worker', { host: 'jobs.example:8443' }))).toBe('200');
    expect(verdict(await api.get('/v1/worker', { origin: 'https://jobs.example' }))).toBe('200');
    expect(verdict(await api.get('/v1/worker', { host: 'other.example' }))).toBe('403 foreign-host');
    expect(verdict(await api.get('/metrics', { host: 'other.example' }))).toBe('200');
  });
});

describe('on loopback', () => {
  test('a token is asked for once there is one', async () => {
    const api = callerOf(await portWithRulesOf('127.0.0.1', { readToken }));
    expect(verdict(await api.get('/v1/worker'))).toBe('401 unauthorized');
    expect(verdict(await api.post('/v1/profile', {}, bearer(readToken)))).toBe('403 read-only');
  });

  test('a name that another site has pointed here is refused', async () => {
    const api = callerOf(await portWithRulesOf('127.0.0.1'));
    for (const host of ['localhost:1', 'LOCALHOST', '127.0.0.1:7070', '[::1]:7070']) {
      expect(verdict(await api.get('/v1/worker', { host })), host).toBe('200');
    }
    for (const host of ['site.example', 'localhost.site.example', '127.0.0.1.site.example:7070']) {
      for (const path of ['/', '/metrics', '/v1/worker']) {
        expect(verdict(await api.get(path, { host, origin: `http://${host}` })), host).toBe('403 foreign-host');
      }
    }
  });

  test("another site's page can link to the dashboard, and do nothing else", async () => {
    const port = await portWithRulesOf('127.0.0.1');
    const api = callerOf(port);
    const send = async (headers: Record<string, string>) =>
      verdict(await api.post('/v1/send/a/b', { key: 'k' }, headers));
    expect(await send({ origin: `http://127.0.0.1:${port}`, 'sec-fetch-site': 'same-origin' })).toBe('503 unavailable');
    for (const origin of ['https://site.example', 'null', 'http://127.0.0.1:1', `http://localhost:${port}`, '']) {
      expect(await send({ origin }), origin).toBe('403 foreign-origin');
    }
    const link = { 'sec-fetch-site': 'cross-site', 'sec-fetch-mode': 'navigate' };
    expect(await send(link)).toBe('403 foreign-origin');
    // A form of an old browser, which names no origin.
    for (const type of [
      'text/plain',
      'text/plain; application/json',
      'application/x-www-form-urlencoded',
      'multipart/form-data',
    ]) {
      expect(await send({ 'content-type': type })).toBe('415 not-json');
    }
    const preflight = await api.send('OPTIONS', '/v1/send/a/b', { origin: 'https://site.example' });
    expect([verdict(preflight), preflight.headers['access-control-allow-origin']]).toEqual([
      '403 foreign-origin',
      undefined,
    ]);
    expect(verdict(await api.get('/v1/worker', { ...link, 'sec-fetch-mode': 'no-cors' }))).toBe('403 foreign-origin');

    const page = await api.get('/', link);
    expect(page).toMatchObject({ status: 200, headers: { 'x-content-type-options': 'nosniff' } });
    expect(page.headers['content-security-policy']).toMatch(
      /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'$/,
    );
  });
});

test.for<[string, string, string]>([
  ['no HTTP', 'hello\r\n\r\n', '400 invalid-request'],
  ['a broken host', 'GET /v1/worker HTTP/1.1\r\nHost: a b\r\nConnection: close\r\n\r\n', '400 invalid-request'],
  ['no host', 'GET /v1/worker HTTP/1.0\r\n\r\n', '403 foreign-host'],
  ['huge headers', `GET /${'a'.repeat(65_536)}`, '431 headers-too-large'],
  ['headers that never end', 'GET /healthz HTTP/1.1\r\n', '408 slow-request'],
  [
    'a body that never ends',
    'POST /v1/profile HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{',
    '408 slow-request',
  ],
])('a request with %s is answered, and its connection closed', async ([, bytes, expected]) => {
  const hurried = { headersTimeout: 50, requestTimeout: 100, connectionsCheckingInterval: 20 };
  const socket = connect(
    await portWithRulesOf('127.0.0.1', {}, expected.startsWith('408') ? hurried : {}),
    '127.0.0.1',
  );
  socket.write(bytes);
  const answer = await text(socket);
  expect(`${answer.split(' ')[1]} ${/"code":"(.*?)"/.exec(answer)?.[1]}`).toBe(expected);
});

test('serves TLS, leaves the globals alone, and keeps its tokens out of logs', async () => {
  const { Request, Response } = globalThis;
  const tls = selfSigned();
  const server = await serve(STARTING, { port: 0, tls, token });
  onTestFinished(server.close);
  expect(verdict(await callerOf(server.port, { ca: tls.cert }).get('/v1/worker', bearer(token)))).toBe('200');
  await expect(callerOf(server.port).get('/healthz')).rejects.toThrow();
  expect([globalThis.Request, globalThis.Response]).toEqual([Request, Response]);
  expect(redact(`It is ${token}.`)).toBe('It is ***.');
});

test.for<[ServerOptions, RegExp]>([
  [{ token: 'hunter2' }, /^The token must be at least 16 (?!.*hunter2)/],
  [{ readToken: '' }, /read-only token must be/],
  [{ token, readToken: token }, /must differ/],
  [{ host: '' }, /The host is ''/],
  [{ allowedHosts: ['https://jobs.example'] }, /without scheme, port or wildcard/],
  [{ tls: { cert: 'cert.pem', key: 'key.pem' } }, /must be PEM text/],
  [{ tls: { cert: selfSigned().cert, key: selfSigned().key } }, /belong together/],
])('refuses to start with wrong settings (%#)', async ([options, message]) => {
  await expect(serve(STARTING, { port: 0, ...options })).rejects.toThrow(message);
});
