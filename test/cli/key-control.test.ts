import { actor, job } from 'keyloom';
import { expect, test, vi } from 'vitest';
import { chooseLogFormat } from '../../src/base/log/log.js';
import { dispatch } from '../../src/cli/dispatch.js';
import { logFailure } from '../../src/cli/exit.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

/** Runs a command in this process, and gives its exit code followed by all that it printed. */
async function keyloom(...words: string[]): Promise<string> {
  let output = '';
  const spies = [
    vi.spyOn(console, 'log').mockImplementation((line) => {
      output += `${line}\n`;
    }),
    vi.spyOn(process.stderr, 'write').mockImplementation((text) => {
      output += text;
      return true;
    }),
  ];
  chooseLogFormat('text');
  const code = await dispatch(words).catch((error) => {
    logFailure(error);
    return 1;
  });
  for (const spy of spies) spy.mockRestore();
  return `${code} ${output.trimEnd()}`;
}

const run = (line: string): Promise<string> => keyloom(...line.split(' '));
const shows = (line: string, text: RegExp): Promise<unknown> =>
  until(async () => {
    expect(await run(line)).toMatch(text);
    return true;
  }, `"${line}" to show ${text}`);

const handlers = {
  deliver(_: unknown, text: string) {
    if (text === 'poison') throw new Error('Down.');
  },
};
const hook = actor('hook', { retry: { attempts: 9, delay: '1h', maxDelay: '1h' }, maxWaitingBytes: 4096, handlers });
const strict = actor('strict', { maxWaitingBytes: 4096, whenFull: 'refuse', handlers });
const limited = actor('limited', { rateLimit: { max: 1, per: '1h' }, handlers });
const shared = actor('shared', { jobRateLimit: { max: 1, per: '1h' }, handlers });
const saga = actor('saga', { retry: { attempts: 1 }, handlers, onFailure: () => new Promise<void>(() => {}) });
const report = actor('report', {
  handlers: {
    plan: (ctx) => ctx.timers.set('nightly', { cron: '0 3 * * *', zone: 'Europe/Berlin' }),
    soon: (ctx) => ctx.timers.set('soon', { after: 1000 }),
  },
  onTimer() {},
});

async function operated() {
  const running = await stage();
  const app = job('hooks', { keyGroups: 4, actors: [hook, strict, limited, shared, saga, report] });
  const worker = await running.start(app);
  vi.stubEnv('KEYLOOM_REDIS', running.redis.url);
  return { worker, client: await running.connect(app) };
}

test('the commands give each order, and say what it did', async () => {
  const { worker, client } = await operated();
  await run('send hook a deliver "poison"');
  await shows('state hook a', /has failed 1 time; the next try is at/);
  expect(await run('retry-now hook a')).toMatch(/^0 The key 'a' of 'hook' is tried again now/);
  await shows('state hook a', /has failed 2 times/);
  expect(await run('pause hook a')).toBe("0 The key 'a' of 'hook' is paused.");
  expect(await run('pause hook a --json')).toBe('0 {"changed":false}');
  expect(await run('state hook a')).toMatch(/paused since \d{4}-.*\n.*the next try is after a resume/);
  expect(await run('skip hook a')).toMatch(/^0 .* has skipped/);
  await shows('dead-letters', /poison/);
  expect(await run('skip hook a')).toMatch(/^3 .* nothing was skipped/);
  expect(await run('resume hook a --durable')).toBe("0 The key 'a' of 'hook' is resumed.");

  await client.send(hook, 'a', { delay: '1h', name: 'later' }).deliver('hello');
  await shows('state hook a', /deliver at \S+, named 'later' +'hello'/);
  expect(await run('cancel-delayed hook a later')).toMatch(/^0 /);
  expect(await run('cancel-delayed hook a later')).toMatch(/^3 .* has no delayed message of that name/);

  expect(await keyloom('pause', 'hook', '\u001b[2J')).toBe("0 The key '\\x1B[2J' of 'hook' is paused.");
  expect(await client.inspect('hook', '\u001b[2J')).toMatchObject({ found: true, pausedAt: expect.any(Number) });
  expect(await run('pause nobody a')).toMatch(
    /^1 keyloom: error: The job 'hooks' has no actor or step 'nobody'; it has hook/,
  );
  await worker.stop();
  expect(await run('pause hook a')).toMatch(/^1 keyloom: error: No worker runs the job 'hooks', so nothing was done/);
});

test('state, status and the errors of call and send say why a key waits', async () => {
  const { client } = await operated();
  const timeoutOf = (actor: string, key = 'a'): Promise<string> =>
    run(`call ${actor} ${key} deliver "hi" --timeout 200ms`);
  await client.call(report, 'a').plan();
  expect(await run('state report a')).toMatch(/nightly +\S+ +cron '0 3 \* \* \*' in Europe\/Berlin/);
  await Promise.all([client.call(report, 'b').soon(), client.pause(report, 'b')]);

  for (const each of [limited, shared]) await client.call(each, 'a').deliver('first');
  await shows('call limited a deliver "hi" --timeout 200ms', /its key is rate-limited, and next runs at \d{4}-/);
  expect(await run('state limited a')).toMatch(/\n\nThe key waits for its rate limit until \S+$/);
  expect(await client.inspect('limited', 'a')).not.toHaveProperty('retry');
  await shows('call shared a deliver "hi" --timeout 200ms', /a jobRateLimit holds it back/);

  await shows(
    'call saga a deliver "poison" --timeout 200ms',
    /in onFailure for a message that has failed 1 time.*Down/,
  );
  expect(await run('state saga a')).toMatch(/onFailure is pending.\nIts last error: Error: Down.$/);

  for (const each of [hook, strict]) await client.pause(each, 'a');
  expect(await timeoutOf('hook')).toMatch(/its key has been paused since \d{4}-.*keyloom resume/);
  for (const each of [hook, strict]) await client.send(each, 'a').deliver('x'.repeat(5000));
  await shows('status', /\nhook +1 +1 +0 +1 +[\d.]+ KiB\nstrict +1 +1 +0 +1 /);
  expect(await timeoutOf('hook')).toMatch(/^1 keyloom: .*not sent, because the key is full/);
  expect(await run('send strict a deliver "hi"')).toMatch(
    /^1 keyloom: error: The key 'a' of 'strict' is full, so the message/,
  );

  await shows('status', /\nlimited +1 +0 +1 +0 .*\nshared +1 +0 +1 +0 .*\n.*\nreport +1 +1 +0 +0 /);
  expect(await run('status')).toMatch(/Held outside it +[\d.]+ KiB of [\d.]+ MiB/);
  expect(await run('status')).toMatch(/FAILED ATTEMPTS.*\nsaga +1 /);
  // The due timer of a paused key is stored as a retry, but is no failure.
  expect(await client.inspect('report', 'b')).not.toHaveProperty('retry');
});
