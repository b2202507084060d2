import { actor, count, type GivenHeaders, job, type Sink, type Source, TerminalError, tumbling, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, it } from 'vitest';
import { callerOf } from '../http/caller.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { NO_SINK, NO_SOURCE } from './unopened.js';

const headers = { tenant: 'acme' };
const many = (length: number): GivenHeaders => Object.fromEntries(Array.from({ length }, (_, at) => [`h${at}`, 'v']));

const relay = actor('relay', {
  retry: { attempts: 2, delay: '1s' },
  handlers: {
    read: (ctx) => ctx.headers,
    note: (ctx, what: string) => ctx.emit(what),
    spread(ctx) {
      ctx.send(relay, 'b').note('sent');
      ctx.send(relay, 'b', { delay: '1m', headers: { tenant: undefined, hop: '1' } }).note('delayed');
      ctx.setHeader('late', 'yes');
      ctx.timers.set('timer', { after: '1h', every: '1h' });
    },
    arm: (ctx) => ctx.timers.set('fixed', { at: 5000 }),
    fail(ctx) {
      ctx.setHeader(`try-${ctx.attempt}`, 'yes');
      throw new Error('no');
    },
    set: (ctx, [name, text]: [string, string]) => ctx.setHeader(name, text),
    forward: (ctx, given: GivenHeaders): void => ctx.send(relay, 'b', { headers: given }).note('sent'),
  },
  onTimer: (ctx, { name }) => ctx.emit(name),
  onFailure(ctx, { handler }) {
    if (handler === 'fail') ctx.emit('failed');
  },
});

describe('headers', () => {
  it.for([undefined, 1, 2])(
    'follow sends, delays, timers, retries and the stash (crash seed %s)',
    async (crashSeed) => {
      const test = testJob(relay, { crashSeed });
      await test.send(relay, 'a', { headers }).spread();
      await test.send(relay, 'c', { headers }).fail();
      await test.send(relay, 'c', { headers: { other: '1' } }).note('stashed');
      await test.send(relay, 'c').note('bare');
      await test.restart();
      await test.advanceTime('2h');
      expect(test.outputWithHeaders('output')).toEqual([
        { record: 'sent', headers },
        { record: 'failed', headers },
        { record: 'stashed', headers: { other: '1' } },
        { record: 'bare', headers: {} },
        { record: 'delayed', headers: { hop: '1' } },
        { record: 'timer', headers: { ...headers, late: 'yes' } },
        { record: 'timer', headers: { ...headers, late: 'yes' } },
      ]);
    },
  );

  it('of a timer are those of the attempt that set it last, even for the same time', async () => {
    const test = testJob(relay);
    for (const [key, second] of [
      ['a', { tenant: 'new' }],
      ['b', undefined],
    ] as const) {
      await test.send(relay, key, { headers }).arm();
      await test.send(relay, key, { headers: second }).arm();
    }
    await test.restart();
    await test.advanceTime('5s');
    const tenants = test.outputWithHeaders('output').map((each) => each.headers.tenant);
    expect(tenants.sort()).toEqual(['new', undefined]);
  });

  it('pass through steps that map one record, and end at a window, but for its late records', async () => {
    const app = job('shop', { keyGroups: 2 });
    const times = app.source<number, never>('in', NO_SOURCE, { eventTime: { of: (time) => time, unit: 'ms' } });
    times
      .flatMap((time) => [time])
      .mapAsync('slow', async (time) => {
        for (let hops = time; hops < 5; hops++) await undefined;
        return time;
      })
      .keyBy((time) => time)
      .deduplicate('once')
      .keyBy(() => 'all')
      .reduce('last', (_, time) => time)
      .sink('mapped', NO_SINK);
    const windows = times
      .keyBy(() => 'all')
      .window(tumbling(1000))
      .allowedLateness(1000)
      .aggregate('counts', count());
    windows.sink('windows', NO_SINK);
    windows.late().sink('late', NO_SINK);
    const test = testJob(app);
    const pushed = [1, 2, 1500, 3, 9000, 4];
    for (const time of pushed) await test.push('in', [time], { headers: { n: String(time) } });
    await test.end();
    expect(test.outputWithHeaders('mapped')).toEqual(pushed.map((record) => ({ record, headers: { n: `${record}` } })));
    expect(test.outputWithHeaders('windows').map((each) => each.headers)).toEqual([{}, {}, {}, {}]);
    expect(test.outputWithHeaders('late')).toEqual([{ record: 4, headers: { n: '4' } }]);
  });

  it('stay with their results while an ordered mapAsync waits for an earlier one', async () => {
    const app = job('shop', { keyGroups: 2 });
    app
      .source<string, never>('in', NO_SOURCE)
      .mapAsync('slow', async (word, { attempt }) =>
        word === 'a' && attempt === 1 ? Promise.reject(new Error('no')) : word,
      )
      .sink('out', NO_SINK);
    const test = testJob(app);
    await test.push('in', ['a'], { headers });
    await test.push('in', ['b']);
    await test.push('in', ['c'], { headers: { n: 'c' } });
    await test.restart();
    await test.end();
    expect(test.outputWithHeaders('out').map((each) => each.headers)).toEqual([headers, {}, { n: 'c' }]);
  });

  it('keep any allowed name and any text, up to the limits', async () => {
    const test = testJob(relay);
    const odd = { 0: '', constructor: 'c', toJSON: 'j', __TypeId__: 'é\r\n😀', Tenant: 'A', tenant: 'a' };
    for (const given of [odd, many(32), { a: 'x'.repeat(8191) }]) {
      expect(await test.call(relay, 'a', { headers: given }).read()).toEqual(given);
    }
  });

  it.for<[unknown, string]>([
    [new Map(), 'must be a plain object'],
    [{ 'a b': 'c' }, "cannot be named 'a b'"],
    [JSON.parse('{"__proto__":"x"}'), "cannot be named '__proto__'"],
    [{ n: 5 }, "The header 'n' is 5, but it must be well-formed text"],
    [{ n: '\ud800' }, 'well-formed text'],
    [many(33), 'would have 33 headers, but the limit is 32'],
    [{ a: 'é'.repeat(4096) }, 'would take 8193 bytes, but the limit is 8192'],
  ])('are refused by the sender: %#', async ([given, message]) => {
    await expect(
      testJob(relay)
        .send(relay, 'a', { headers: given as GivenHeaders })
        .read(),
    ).rejects.toMatchObject({
      code: 'invalid-headers',
      message: expect.stringContaining(message),
    });
  });

  it('that a handler adds count together with the inherited ones', async () => {
    const call = testJob(relay).call(relay, 'a', { headers: many(32) });
    const refusal = { name: 'TerminalError', code: 'invalid-headers' };
    await expect(call.set(['more', 'v'])).rejects.toMatchObject(refusal);
    await expect(call.forward({ more: 'v' })).rejects.toMatchObject(refusal);
    await call.forward({ h0: undefined, more: 'v' });
  });

  it('come from sources, clients and HTTP, reach sinks, and survive a dead letter and its retry', async () => {
    const gate = actor('gate', {
      state: { isOpen: value(false) },
      handlers: {
        open: (ctx) => ctx.state.isOpen.set(true),
        pass(ctx, word: string) {
          ctx.setHeader('passed', 'yes');
          if (!ctx.state.isOpen.get()) throw new TerminalError('closed');
          ctx.emit(word);
        },
      },
    });
    const batch = { records: ['source', 'bad'], position: 1, headersOf: (at: number) => (at ? { '': '' } : headers) };
    const source: Source<string> = {
      bounded: true,
      splits: async () => ['only'],
      open: async (_split, position) => {
        const batches = position ? [] : [batch];
        return { read: async () => batches.pop(), close: async () => {} };
      },
    };
    const written: Record<string, unknown> = {};
    const sink: Sink<unknown> = {
      delivery: 'on-commit',
      open: async () => ({
        async write({ chunks }) {
          for await (const chunk of chunks) {
            for (const [at, word] of chunk.records.entries()) written[String(word)] = chunk.headersOf?.(at);
          }
        },
        close: async () => {},
      }),
    };
    const app = job('shop', { actors: [gate], keyGroups: 2 });
    app
      .source('in', source)
      .keyBy(() => 'k')
      .sendTo(gate, 'pass');
    app.outputOf(gate).map(String).sink('out', sink);
    const running = await stage();
    const api = callerOf((await running.start(app, { port: 0 })).port);
    const client = await running.connect(app);

    await until(async () => (await client.deadLetters()).length === 2, 'two dead letters');
    const { letters } = (await api.get('/v1/dead-letters')).body;
    expect(letters).toContainEqual(expect.objectContaining({ operator: 'gate', value: 'source', headers }));
    expect(letters).toContainEqual(
      expect.objectContaining({
        operator: 'in',
        value: 'bad',
        error: expect.objectContaining({ code: 'invalid-headers' }),
      }),
    );
    await client.call(gate, 'k').open();
    await client.retryDeadLetters(letters.map(({ id }: { id: string }) => id));
    await client.send(gate, 'k', { headers, idempotencyKey: 'once' }).pass('client');
    const trace = { traceparent: '00-1-2-01', tracestate: ['a=1', 'b=2'], baggage: 'x'.repeat(9000) };
    await api.post('/v1/call/gate/pass', { key: 'k', input: 'http', headers }, trace);
    await until(() => Object.keys(written).length === 3, 'the output');
    const passed = { ...headers, passed: 'yes' };
    expect(written).toEqual({
      source: passed,
      client: passed,
      http: { ...passed, traceparent: '00-1-2-01', tracestate: 'a=1,b=2' },
    });

    const refused = await api.post('/v1/send/gate/pass', { key: 'k', headers: { n: 5 } });
    expect([refused.status, refused.body.error.message]).toEqual([400, expect.stringContaining("The header 'n' is 5")]);
    expect((await api.post('/v1/send/gate/open', { key: 'k', name: 'n' })).status).toBe(400);
    expect((await api.post('/v1/send/gate/pass', { key: 'k', input: 'named', name: 'n', delay: '1h' })).status).toBe(
      202,
    );
    expect(await client.cancelDelayed(gate, 'k', 'n')).toBe(true);
  });
});
