import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Validator } from '@seriousme/openapi-schema-validator';
import { consoleSink, type JobOptions, type JobStatus, job, type Source } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { createApp } from '../../src/http/app.js';
import { DASHBOARD_PATHS } from '../../src/http/dashboard-assets.js';
import { MAX_BODY_BYTES } from '../../src/http/request.js';
import { reservePort } from '../support/ports.js';
import { startProxy } from '../support/proxy.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { bank } from './bank.js';
import { callerOf, DESCRIPTION, succeeded, verdict } from './caller.js';
import { holdRestore } from './hold-restore.js';

async function served(options?: JobOptions) {
  const running = await stage();
  const { app, account, control } = bank(options);
  onTestFinished(control.release);
  const worker = await running.start(app, { port: 0 });
  return { ...running, app, account, control, worker, api: callerOf(worker.port) };
}

const stateOf = (key: string): string => `/v1/state?${new URLSearchParams({ operator: 'account', key })}`;

test('every operation answers as described, and nothing else is routed', async () => {
  succeeded.clear();
  const { api, control, logged, worker, checkpoints } = await served();
  expect(logged).toContain(`The dashboard is at http://127.0.0.1:${worker.port}/`);
  expect((await api.get('/healthz')).body).toEqual({ state: 'running' });
  expect(verdict(await api.get('/readyz'))).toBe('200');
  expect((await api.get('/metrics')).body).toContain('keyloom_job="bank"');
  expect((await api.get('/v1/worker')).body).toMatchObject({ job: 'bank', pid: process.pid, access: 'full' });
  expect(await new Validator().validate((await api.get('/v1/openapi.json')).body)).toEqual({ valid: true });

  expect((await api.post('/v1/call/account/deposit', { key: 'a', input: 5 })).body).toEqual({ result: 5 });
  expect(verdict(await api.get('/v1/keys?operator=account'))).toBe('200');
  expect(verdict(await api.get('/v1/watch?operator=account&key=a&until=balance%3D5'))).toBe('200');
  for (const input of [1, 2])
    expect(verdict(await api.post('/v1/send/account/fragile', { key: 'a', input }))).toBe('202');
  await api.post('/v1/send/account/deposit', { key: 'a', input: 1, delay: '1h' });
  expect((await api.post('/v1/call/account/remind', { key: 'a', durable: true })).body).toEqual({ result: null });

  expect((await api.post('/v1/erase', { key: 'nobody' })).body).toEqual({ erasedIn: [] });
  await until(async () => (await api.get('/v1/dead-letters')).body.total === 2, 'the dead letters');
  expect((await api.get('/v1/status')).body).toMatchObject({
    state: 'running',
    deadLetters: 2,
    findings: [{ kind: 'unsafe-redis' }],
  });
  const first = (await api.get('/v1/dead-letters?limit=1')).body;
  const second = (await api.get(`/v1/dead-letters?limit=1&cursor=${first.next}`)).body;
  expect([...first.letters, ...second.letters]).toMatchObject([{ value: 2 }, { value: 1, retryable: true }]);
  expect(second).not.toHaveProperty('next');
  control.isBroken = false;
  const [newer, older] = [first.letters[0].id, second.letters[0].id];
  expect(verdict(await api.post('/v1/dead-letters/retry', { ids: [newer], older: 'refuse' }))).toBe('409 out-of-order');
  expect(verdict(await api.post('/v1/dead-letters/retry', { ids: [newer], older: 'no' }))).toBe('400 invalid-request');
  expect((await api.post('/v1/dead-letters/retry', { ids: [older, 'none'] })).body.results).toEqual([
    { id: older, outcome: 'retried' },
    { id: 'none', outcome: 'missing' },
  ]);
  expect((await api.post('/v1/dead-letters/discard', { ids: [newer] })).body.results[0].outcome).toBe('discarded');
  await api.post('/v1/send/account/withdraw', { key: 'a' });
  for (const [action, counts] of [
    ['retry', { retried: 1 }],
    ['discard', { discarded: 1 }],
  ] as const) {
    await until(async () => (await api.get('/v1/dead-letters')).body.total === 1, 'a letter that always fails');
    expect((await api.post(`/v1/dead-letters/${action}-all`, {})).body).toMatchObject(counts);
  }
  await api.post('/v1/call/account/echo', { key: 'a' });
  expect((await api.get(stateOf('a'))).body).toMatchObject({
    state: { balance: 5, recent: [1] },
    timers: [{ name: 'statement', kind: 'processing-time', at: Date.UTC(2100, 0), everyMs: 86_400_000 }],
    waiting: [{ handler: 'deposit', value: 1, notBefore: expect.any(Number) }],
  });

  for (const verb of ['pause', 'resume', 'skip', 'retry-now', 'cancel-delayed']) {
    const order = { operator: 'account', key: 'b', ...(verb === 'cancel-delayed' && { name: 'none' }) };
    expect((await api.post(`/v1/${verb}`, order)).body).toEqual({ changed: verb === 'pause' || verb === 'resume' });
  }

  for (const name of ['../out', '/tmp/out', 's3://other/out', '..', '']) {
    expect(verdict(await api.post('/v1/savepoints', { name })), name).toBe('400 invalid-request');
  }
  expect(verdict(await api.post('/v1/savepoints', { location: '/tmp/out' }))).toBe('400 invalid-request');
  const savepoint = (await api.post('/v1/savepoints', { name: 'noon' })).body;
  expect(savepoint.location).toBe(join(checkpoints, 'bank', 'savepoints', 'noon'));
  expect((await api.get('/v1/savepoints')).body).toEqual({ savepoints: [savepoint] });
  expect(verdict(await api.post('/v1/savepoints', { name: 'noon' }))).toBe('409 savepoint-exists');

  const profiles = await Promise.all([1, 2].map(() => api.post('/v1/profile', { seconds: 1 })));
  expect(profiles.map(verdict).sort()).toEqual(['200', '409 profile-running']);
  const profile = profiles.find(({ status }) => status === 200)!;
  expect(profile.body.samples.length).toBeGreaterThan(0);
  expect(profile.headers['content-disposition']).toBe(`attachment; filename="bank-${process.pid}.cpuprofile"`);

  const described = Object.entries(DESCRIPTION.paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
  );
  const routed = createApp({ job: 'bank' } as never, undefined as never, undefined as never)
    .routes.filter(({ method, path }) => method !== 'ALL' && !DASHBOARD_PATHS.includes(path))
    .map(({ method, path }) => `${method} ${path.replace(/:(\w+)/g, '{$1}')}`);
  expect(routed.sort()).toEqual(described.sort());
  expect([...succeeded].sort()).toEqual(described);
});

test('any text is a key, values that JSON lacks have one form, and a repeat runs once', async () => {
  const { api } = await served();
  for (const key of ['', '.', '..', 'a/b', 'a+b c&d=e%2F#?', '<b>\u0000\n', '🧶', '語'.repeat(4096)]) {
    expect((await api.post('/v1/call/account/deposit', { key, input: 1 })).body).toEqual({ result: 1 });
    expect((await api.get(stateOf(key))).body).toMatchObject({ key, found: true, state: { balance: 1 } });
  }
  expect((await api.post('/v1/call/account/echo', { key: 7, input: null, delay: null })).body.result).toEqual({
    key: '7',
    input: null,
  });
  expect((await api.get(stateOf('nobody'))).body).toMatchObject({ found: false, state: {} });
  expect((await api.post('/v1/call/account/exotic', { key: 'a' })).body.result).toEqual({
    big: '18446744073709551616',
    bytes: 'aGk=',
    dates: ['1970-01-01T00:00:00.000Z', 'Invalid Date'],
    named: { a: 1 },
    numbered: [[1, 'a']],
    set: [1],
    far: '-Infinity',
  });

  const pay = (verb: string, id: string) =>
    api.post(`/v1/${verb}/account/deposit`, { key: 'b', input: 5 }, { 'idempotency-key': id });
  await pay('send', 'p-1');
  const repeats = await Promise.all([pay('call', 'p-1'), pay('call', '"p-1"')]);
  expect(repeats.map(({ body }) => body.result)).toEqual([5, 5]);
  expect((await pay('call', 'p-2')).body.result).toBe(10);
});

test('the status of a stream is as described, down to its splits, hot keys and checkpoints', async () => {
  const ticks: Source<number, number> = {
    bounded: false,
    splits: async () => ['all'],
    open: async () => ({
      read: () => sleep(20, { records: Array<number>(100).fill(1), position: 0 }),
      lag: async () => ({ amount: 1, unit: 'records', total: 2 }),
      async close() {},
    }),
  };
  const app = job('ticks', { checkpoint: { every: '200ms' } });
  app
    .source('in', ticks, { eventTime: 'ingestion' })
    .keyBy(String)
    .reduce('sum', (sum, n) => sum + n)
    .filter(() => false)
    .sink('out', consoleSink());
  const api = callerOf((await (await stage()).start(app, { port: 0 })).port);
  await until(async () => {
    const { splits, hotKeys, checkpoints, current, history }: JobStatus = (await api.get('/v1/status')).body;
    return [splits[0]?.lag, hotKeys[0], checkpoints.history[0], current.latency, history[0]].every(Boolean);
  }, 'every part of the status');
  expect(JSON.stringify(DESCRIPTION)).not.toContain('may change');
});

test("a handler's refusal, failure and delay each have their status", async () => {
  const { api } = await served({ checkpoint: false });
  const call = (handler: string, more: object = {}) => api.post(`/v1/call/account/${handler}`, { key: 'a', ...more });
  expect(await call('withdraw')).toMatchObject({
    status: 422,
    body: { error: { code: 'refused', reason: 'insufficient-funds', message: 'Not enough money.' } },
  });
  expect((await call('deposit', { input: 'five' })).body.error).toMatchObject({
    code: 'refused',
    reason: 'invalid-input',
  });
  // A handler's own code is never taken for the server's.
  expect(verdict(await call('refuseAs', { input: 'job-full' }))).toBe('422 refused');
  expect((await call('fragile', { input: 1 })).body).toEqual({
    error: { code: 'handler-failed', message: 'RangeError: Broken on 1.' },
  });
  expect(verdict(await call('echo', { durable: true }))).toBe('409 no-checkpoints');
  expect(verdict(await call('hold', { timeout: '20ms' }))).toBe('504 timeout');
});

test('a bad request gets a 4xx that names the cause, and nothing is run', async () => {
  const { api } = await served();
  const note = (payload: string | Buffer, headers?: Record<string, string | string[]>) =>
    api.postText('/v1/send/account/note', payload, headers);
  const input = (json: string) => note(`{"key":"a","input":${json}}`);
  const BAD = '400 invalid-request';
  const cases: [() => ReturnType<typeof note>, string, string][] = [
    [() => note('{"key":'), BAD, 'not valid JSON'],
    [() => note('[]'), BAD, 'must be an object'],
    [() => note(''), BAD, "lacks the field 'key'"],
    [() => note('{"key":{}}'), BAD, 'must be text or a number'],
    [() => note('{"key":"a","imput":1}'), BAD, "no field 'imput'"],
    [() => note('{"key":"a","delay":"soon"}'), BAD, 'not a duration'],
    [() => note('{"key":"a","timeout":"1h"}'), BAD, 'from 1 to 600000'],
    [() => note('{"key":"a","durable":"no"}'), BAD, 'true or false'],
    [() => note('{"key":"\\ud800"}'), BAD, 'half of a surrogate pair'],
    [() => note(`{"key":"${'k'.repeat(4097)}"}`), BAD, 'longer than 4096'],
    [() => note('{"key":9007199254740993}'), BAD, 'give it as a string'],
    [() => note(Buffer.from('{"key":"é"}', 'latin1')), BAD, 'not valid UTF-8'],
    [() => input('["\\\\", 1e999]'), BAD, 'cannot hold exactly'],
    [() => input('{"__proto__":1}'), BAD, 'forbidden property name'],
    [() => input('['.repeat(100_000) + ']'.repeat(100_000)), BAD, 'deeper than 100'],
    [() => input(`"${'x'.repeat(4 * 1024 * 1024)}"`), '413 too-large', 'over the limit'],
    [() => note('', { 'content-length': String(MAX_BODY_BYTES + 1) }), '413 too-large', 'larger than'],
    [() => note(' '.repeat(MAX_BODY_BYTES + 1), { 'transfer-encoding': 'chunked' }), '413 too-large', 'larger than'],
    [() => note('{"key":"a"}', { 'content-type': 'text/plain' }), '415 not-json', 'application/json'],
    [() => note('{"key":"a"}', { 'content-encoding': 'gzip' }), '415 not-json', 'uncompressed'],
    [() => note('{"key":"a"}', { 'idempotency-key': '' }), BAD, 'Idempotency-Key'],
    [() => note('{"key":"a"}', { 'idempotency-key': ['a', 'b'] }), BAD, 'given once'],
    [() => api.post('/v1/send/constructor/note', { key: 'a' }), '404 unknown-actor', 'its actors are account'],
    [() => api.post('/v1/call/account/toString', { key: 'a' }), '404 unknown-handler', 'its handlers are deposit,'],
    [() => api.post('/v1/send/$dead-letters/discard', { key: 'a' }), '404 unknown-actor', '$dead-letters'],
    [() => api.get('/v1/state?operator=__proto__&key=a'), '404 unknown-operator', 'its operators are account'],
    [() => api.get('/v1/state?operator=account'), BAD, "lacks the field 'key'"],
    [() => api.get('/v1/state?operator=account&key=%E9'), BAD, 'percent-encoded UTF-8'],
    [() => api.get('/v1/state?operator=account&key=a&key=b'), BAD, 'twice'],
    [() => api.get('/v1/dead-letters?limit=0'), BAD, 'from 1 to 1000'],
    [() => api.get('/v1/dead-letters?cursor=x'), BAD, 'earlier page'],
    [() => api.post('/v1/dead-letters/retry', { ids: 'all' }), BAD, 'a list of at most 1000'],
    [() => api.post('/v1/profile', { seconds: 3600 }), BAD, 'from 1 to 60'],
    [() => api.get('/v1/call/account/note'), '405 wrong-method', 'takes POST, not GET'],
    [() => api.get('/../package.json'), '404 not-found', 'openapi.json'],
  ];
  for (const [ask, expected, cause] of cases) {
    const answer = await ask();
    expect([verdict(answer), answer.body.error?.message], String(ask)).toEqual([
      expected,
      expect.stringContaining(cause),
    ]);
  }
  await api.postText('/v1/call/account/note', '{"key":"a","input":["\\"9007199254740993", 0.12345678901234567]}');
  expect((await api.get(stateOf('a'))).body.state).toEqual({ recent: [['"9007199254740993', 0.12345678901234566]] });
});

test('a full job answers 429 and takes nothing, until it has drained', async () => {
  const { api, control, connect } = await served({ maxBacklogBytes: 64 * 1024, maxHeldBytes: 0 });
  await api.post('/v1/send/account/hold', { key: 'a' });
  let taken = 0;
  const note = () => api.post('/v1/send/account/note', { key: 'a', input: 'x'.repeat(20_000) });
  let answer = await note();
  for (; answer.status === 202; answer = await note()) taken++;
  expect([verdict(answer), answer.headers['retry-after']]).toEqual(['429 job-full', '1']);
  await until(async () => (await api.get(stateOf('a'))).body.waiting.length === taken + 1, 'all to be stashed');
  expect(verdict(await api.post('/v1/call/account/echo', { key: 'b' }))).toBe('429 job-full');
  // The same for a request that comes before the worker has noticed, and is turned away by Redis.
  const message = { actor: 'account', key: 'a', handler: 'note', input: 'late' };
  const late = (await connect('bank')).operations.request(message, { wantsReply: false, refusesWhenFull: true });
  await expect(late).rejects.toMatchObject({ code: 'job-full' });

  control.release();
  await until(async () => (await api.post('/v1/call/account/echo', { key: 'a' })).status === 200, 'room');
  expect((await api.get(stateOf('a'))).body.state.recent).toHaveLength(taken);
});

test('without Redis the probes and the page answer, the API says why not, and all comes back', async () => {
  const running = await stage();
  const proxy = await startProxy(running.redis);
  onTestFinished(proxy.stop);
  const { app, control } = bank();
  onTestFinished(control.release);
  const api = callerOf((await running.start(app, { port: 0, redis: proxy.url })).port);
  const inFlight = api.post('/v1/call/account/hold', { key: 'a', timeout: '10m' });
  await until(() => control.held > 0, 'the call to begin');

  // A silent Redis, which is harder to notice than one that refuses.
  proxy.stall();
  expect((await inFlight).body.error).toEqual({
    code: 'unavailable',
    message: expect.stringContaining('may still take effect'),
  });
  expect(await api.get('/readyz')).toMatchObject({ status: 503, body: { state: 'recovering' } });
  for (const path of ['/healthz', '/metrics', '/v1/worker', '/']) expect(verdict(await api.get(path))).toBe('200');
  for (const path of [stateOf('b'), '/v1/dead-letters']) expect(verdict(await api.get(path))).toBe('503 unavailable');
  expect(verdict(await api.post('/v1/send/account/deposit', { key: 'b', input: 1 }))).toBe('503 unavailable');

  proxy.refuse();
  expect(verdict(await api.get('/v1/status'))).toBe('503 unavailable');

  proxy.resume();
  const deposit = () => api.post('/v1/call/account/deposit', { key: 'b', input: 5 }, { 'idempotency-key': 'once' });
  await until(async () => (await deposit()).status === 200, 'the API to work again');
  expect((await api.get(stateOf('b'))).body.state).toEqual({ balance: 5 });
});

test('during a restore the status says so, and the rest is refused', async () => {
  const { api, redis } = await served();
  await holdRestore(redis.url, 'bank');
  await until(async () => (await api.get('/readyz')).status === 503, 'the worker to be fenced');
  expect((await api.get('/v1/status')).body.state).toBe('restoring');
  expect(verdict(await api.get('/healthz'))).toBe('200');
  expect(verdict(await api.get(stateOf('a')))).toBe('503 unavailable');
  expect(verdict(await api.post('/v1/savepoints', {}))).toBe('503 unavailable');
});

test('a worker is alive but not ready while it starts and while it stops', async () => {
  const running = await stage();
  const proxy = await startProxy(running.redis);
  const { port, release } = await reservePort();
  onTestFinished(proxy.stop);
  onTestFinished(release);
  const { app, control } = bank();
  onTestFinished(control.release);
  const api = callerOf(port);
  proxy.stall();
  const starting = running.start(app, { port, redis: proxy.url });
  expect(await until(() => api.get('/healthz'), 'the port')).toMatchObject({
    status: 200,
    body: { state: 'starting' },
  });
  expect(verdict(await api.get('/readyz'))).toBe('503');
  expect(verdict(await api.get(stateOf('a')))).toBe('503 unavailable');
  proxy.resume();
  const worker = await starting;
  expect(verdict(await api.get('/readyz'))).toBe('200');
  await expect(running.start(app, { port })).rejects.toThrow(/cannot listen on port \d+ of 127.0.0.1: .*EADDRINUSE/);

  const inFlight = api.post('/v1/call/account/hold', { key: 'a' });
  await until(() => control.held > 0, 'the call to begin');
  proxy.stall();
  const stopping = worker.stop({ timeout: '1m' });
  expect(await api.get('/readyz')).toMatchObject({ status: 503, body: { state: 'stopping' } });
  control.release();
  proxy.resume();
  await stopping;
  expect(verdict(await inFlight)).toBe('200');
  await expect(api.get('/healthz')).rejects.toThrow(/ECONNREFUSED/);
});
