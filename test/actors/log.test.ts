import { actor, job, type LogEntry, type Logger } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { pino } from 'pino';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { handlerLog } from '../../src/base/log/handler-log.js';
import { stage } from '../support/running.js';
import { NO_SOURCE } from './unopened.js';

const ORIGIN = { job: 'shop', actor: 'till', key: 'k 1', messageId: 'm-1' };

const till = actor('till', {
  retry: { attempts: 2 },
  handlers: {
    charge(ctx, cents: number) {
      ctx.log.debug('Looking');
      ctx.log.info('Charging', { cents });
      if (cents < 0) throw new Error('no');
      return ctx.messageId;
    },
  },
});

/** What the default log writes while `write` runs. */
function standardErrorOf(format: string, write: () => void): string[] {
  vi.stubEnv('KEYLOOM_LOG_FORMAT', format);
  const spy = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  try {
    write();
    return spy.mock.calls.map(([text]) => String(text));
  } finally {
    spy.mockRestore();
  }
}

function entryFor(fields: unknown, message: unknown = 'm'): LogEntry {
  const entries: LogEntry[] = [];
  const own: Logger = { ...console, logEntry: (entry) => void entries.push(entry) };
  handlerLog('shop', own)('info', message, fields, ORIGIN);
  return entries[0]!;
}

describe('ctx.log', () => {
  it('tells a test who has logged what, in failed attempts too', async () => {
    const app = job('shop', { actors: [till] });
    app
      .source<string, never>('in', NO_SOURCE)
      .keyBy((word) => word)
      .process('check', { onRecord: (ctx) => ctx.log.warn('Odd') });
    const test = testJob(app);
    const messageId = await test.call(till, 'a').charge(5);
    await test.push('in', ['b']);
    const origin = { job: 'shop', actor: 'till', key: 'a', messageId };
    expect(test.logs.splice(0)).toEqual([
      { level: 'debug', message: 'Looking', fields: origin },
      { level: 'info', message: 'Charging', fields: { cents: 5, ...origin } },
      {
        level: 'warn',
        message: 'Odd',
        fields: { job: 'shop', step: 'check', key: 'b', messageId: expect.any(String) },
      },
    ]);
    await expect(test.call(till, 'a').charge(-1)).rejects.toThrow('no');
    expect(test.logs.filter(({ fields }) => fields.cents === -1)).toHaveLength(2);
  });

  it("gives a worker's pino logger the fields as fields, at pino's level", async () => {
    const lines: Record<string, unknown>[] = [];
    const log = pino({}, { write: (line) => void lines.push(JSON.parse(line)) }).child({ service: 'api' });
    const running = await stage();
    const app = job('shop', { actors: [till], keyGroups: 2 });
    await running.start(app, { log });
    const messageId = await (await running.connect(app)).call(till, 'a').charge(5);
    expect(lines.filter(({ actor }) => actor)).toMatchObject([
      { level: 30, msg: 'Charging', service: 'api', cents: 5, job: 'shop', actor: 'till', key: 'a', messageId },
    ]);
  });

  it('gives a logger of three methods one line of text, and no debug entries', () => {
    const calls: unknown[][] = [];
    const note = (...call: unknown[]): void => void calls.push(call);
    const write = handlerLog('shop', { info: note, warn: note, error: note });
    write('debug', 'Looking', undefined, ORIGIN);
    write('warn', 'Two\nlines', { order: { n: 1 } }, ORIGIN);
    expect(calls).toEqual([['Two\\nlines order={"n":1} job=shop actor=till key="k 1" messageId=m-1']]);
  });

  it('writes one escaped line to standard error, whose own fields cannot be forged', () => {
    const write = (): void => {
      handlerLog('shop', undefined)('debug', 'Looking', undefined, ORIGIN);
      handlerLog('shop', undefined)('warn', 'a\n\u001b[2J', { level: 'x', key: '\u009b' }, ORIGIN);
    };
    expect(standardErrorOf('text', write)).toEqual([
      'keyloom: warning: a\\n\\u001b[2J _level=x _key="\\u009b" job=shop actor=till key="k 1" messageId=m-1\n',
    ]);
    expect(standardErrorOf('json', write).map((line) => JSON.parse(line))).toMatchObject([
      { level: 'warn', message: 'a\n\u001b[2J', _level: 'x', _key: '\u009b', ...ORIGIN, pid: process.pid },
    ]);
    vi.stubEnv('KEYLOOM_LOG_LEVEL', 'debug');
    expect(standardErrorOf('json', write)).toHaveLength(2);
  });

  it('masks credentials by name, by value and by pattern', () => {
    vi.stubEnv('SHOP_SECRET', 'hunter2hunter2');
    const given = { user: { apiKey: 'abc', hasToken: true }, note: 'is hunter2hunter2', url: 'redis://a:b@host' };
    expect(entryFor(given, 'sent hunter2hunter2')).toMatchObject({
      message: 'sent ***',
      fields: { user: { apiKey: '***', hasToken: true }, note: 'is ***', url: 'redis://***@host' },
    });
  });

  it('makes bounded JSON of any value', () => {
    const loop: Record<string, unknown> = { big: 1n, at: new Date(0), bytes: Buffer.alloc(9), tags: new Set(['a']) };
    loop.self = loop;
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    expect(entryFor({ loop, proxy, error: new RangeError('far') }).fields).toMatchObject({
      loop: { big: '1', at: '1970-01-01T00:00:00.000Z', bytes: '[9 bytes]', tags: ['a'], self: '[circular]' },
      proxy: '[a value that cannot be read]',
      error: { name: 'RangeError', message: 'far' },
    });
    expect(entryFor(new Error('bare')).fields.error).toMatchObject({ message: 'bare' });
    expect(entryFor('Fields first', { n: 1 })).toMatchObject({ message: 'Fields first', fields: { n: 1 } });
    const huge = entryFor({ text: 'x '.repeat(1e6), n: 1, list: new Array(1e9) }, 'y '.repeat(1e6));
    expect(JSON.stringify(huge).length).toBeLessThan(20_000);
    expect(huge.fields).toMatchObject({ n: 1, ...ORIGIN });
  });

  it('goes to standard error if the logger throws or rejects', async () => {
    const fail = (): never => {
      throw new Error('disk full');
    };
    const write = handlerLog('shop', { info: fail, warn: async () => fail(), error: fail });
    vi.stubEnv('KEYLOOM_LOG_FORMAT', 'text');
    const spy = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
    onTestFinished(() => spy.mockRestore());
    write('info', 'One', undefined, ORIGIN);
    write('warn', 'Two', undefined, ORIGIN);
    await Promise.resolve();
    expect(spy.mock.calls.join('')).toMatch(/One job=shop.*failed: disk full.*Two job=shop.*failed: disk full/s);
  });
});
