import { inspect } from 'node:util';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { keepSecret, redact } from '../../src/base/log/secrets.js';
import { Address } from '../../src/storage/redis/address.js';
import { startRedis } from '../support/redis.js';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

describe('redact', () => {
  test.for([
    ['to postgres://app:hunter2@db:5432/x failed', 'to postgres://***@db:5432/x failed'],
    ['redis://:p@ss/w0rd@cache:6379', 'redis://***@cache:6379'],
    ['https://ghp_abc@host/x', 'https://***@host/x'],
    ['GET /o?X-Amz-Credential=AK/1&X-Amz-Signature=9f&n=1', 'GET /o?X-Amz-Credential=***&X-Amz-Signature=***&n=1'],
    ["host=db password='two words' user=app", 'host=db password=*** user=app'],
    ['{"user":"a","password":"x\\"y","n":1}', '{"user":"a","password":***,"n":1}'],
    [JSON.stringify('{"apiKey":"k"}'), '"{\\"apiKey\\":***}"'],
    [inspect({ secretAccessKey: "it's", region: 'eu' }), "{ secretAccessKey: ***, region: 'eu' }"],
    ['Authorization: Basic YTpi', 'Authorization: ***'],
    ['refused Bearer eyJhbGciOi.J9.x-y', 'refused Bearer ***'],
    [inspect({ command: { name: 'auth', args: ['me', 'p]w'] } }), "{ command: { name: 'auth', args: *** } }"],
    ['-----BEGIN RSA PRIVATE KEY-----\nMIIE+/=\n-----END', '-----BEGIN RSA PRIVATE KEY-----***-----END'],
  ])('hides the credential in %j', ([text, shown]) => {
    expect(redact(text!)).toBe(shown);
  });

  test.for([
    'at file:///app/node_modules/@aws-sdk/core/index.js:1:2',
    'GET http://registry:4873/@scope/name',
    's3://bucket/ann@example.com/x.csv',
    "Unexpected token: '}'",
    'Cannot log in to Redis at redis://cache:6379: check the user and password.',
  ])('leaves %j alone', (text) => {
    expect(redact(text)).toBe(text);
  });

  test('cuts very long text short, but not within an address', () => {
    const start = 'x'.repeat(32_750);
    expect(redact(`${start} pg://me:hunter2hunter2@db`)).toBe(`${start} …`);
  });

  test('hides values that it was told of, or that stand in variables, wherever they appear', () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('PGPASSWORD', 'from-variable');
    vi.stubEnv('DATABASE_URL', 'postgres://app:in%20address@db/x');
    keepSecret('with"quote');
    new Address('redis://:of%2Fredis@cache');
    expect(redact('a from-variable b in address c with\\"quote d of/redis')).toBe('a *** b *** c *** d ***');
  });
});

const LEAKY = `
  import { consoleSink, job } from 'keyloom';
  const app = job('leaky');
  let opened = 0;
  app.source('in', {
    bounded: true,
    splits: async () => ['a'],
    async open() {
      if (opened++ === 0) throw new Error('no login with ' + process.env.DB_PASSWORD + '\\nat pg://me:in-address@db\\u001b[2J');
      const config = { password: 'in-property' };
      setImmediate(() => { throw Object.assign(new Error('lost ' + process.env.KEYLOOM_REDIS), { config }); });
      return new Promise(() => {});
    },
  }).sink('out', consoleSink());
  export default app;`;

test.for(['', 'text'])('neither a failing connector nor a crash logs a credential, in format %j', async (format) => {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  await redis.command('ACL', 'SETUSER', 'app', 'on', '>in-redis-url', '~*', '&*', '+@all');
  const { code, stderr } = await project({ 'job.ts': LEAKY }).run(['run', 'job.ts'], {
    KEYLOOM_LOG_FORMAT: format,
    KEYLOOM_REDIS: redis.url.replace('//', '//app:in-redis-url@'),
    DB_PASSWORD: 'in-variable',
  });
  expect(code).toBe(1);
  expect(stderr).not.toMatch(/in-(variable|address|property|redis-url)/);
  expect(stderr).not.toContain('\u001b');
  if (format === 'text') {
    expect(stderr).toMatch(
      /^keyloom: warning: .*no login with \*\*\*\\nat pg:.*\nkeyloom: error: Error: lost .*\n +at /,
    );
    return;
  }
  const entries = stderr.trimEnd().split('\n');
  const stamped = { time: expect.stringMatching(/^\d{4}-.*Z$/), pid: expect.any(Number) };
  expect(entries.map((line) => JSON.parse(line))).toMatchObject([
    { ...stamped, level: 'warn', message: expect.stringContaining('no login with ***\nat pg://***@db') },
    { ...stamped, level: 'error', message: expect.stringMatching(/^Error: lost redis:.*\n +at .*job\.ts/) },
  ]);
});

test('the flag wins over the variable, also in worker processes, and a wrong format is refused', async () => {
  const job = `
    import { consoleSink, fileSource, job } from 'keyloom';
    const app = job('echo');
    app.source('in', fileSource('in.jsonl')).sink('out', consoleSink());
    export default app;`;
  const { run } = project({ 'job.ts': job, 'in.jsonl': '{oops\n' });
  const { stderr } = await run(['run', 'job.ts', '--workers', '1', '--log-format', 'json']);
  const lines = stderr.trimEnd().split('\n');
  const entries = lines.map((line) => JSON.parse(line));
  expect(entries).toContainEqual(expect.objectContaining({ message: expect.stringMatching(/^Dead letter in 'in'/) }));
  expect(new Set(entries.map(({ pid }) => pid)).size).toBe(2);
  const refused = await run(['run', 'job.ts', '--log-format', 'xml']);
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining("'xml', but it must be text or json") });
});
