import { expect, test } from 'vitest';
import { stage } from '../support/running.js';
import { searchFolder } from '../support/search.js';
import { bank } from './bank.js';
import { callerOf, verdict } from './caller.js';

test('erasing needs the full token, takes its keys in the body, and refuses bad input', async () => {
  const { start, connect, checkpoints } = await stage();
  const { app, account } = bank();
  const [token, readToken] = ['full-0123456789abcdef', 'read-0123456789abcdef'];
  const { port } = await start(app, { port: 0, token, readToken });
  const client = await connect(app);
  await Promise.all(['alice', 'bob', 7].map((key) => client.call(account, key, { durable: true }).deposit(5)));
  const erase = (body: object, bearer = token) =>
    callerOf(port).post('/v1/erase', body, { authorization: `Bearer ${bearer}` });

  expect(verdict(await erase({ key: 'alice' }, readToken))).toBe('403 read-only');
  expect(verdict(await erase({ key: 'alice', only: ['nothing'] }))).toBe('404 unknown-operator');
  const tooMany = Array.from({ length: 10_001 }, (_, at) => at);
  for (const [field, value] of [
    ...[undefined, {}, [null], tooMany].map((key) => ['key', key] as const),
    ...[[], [1], 'account'].map((only) => ['only', only] as const),
    ['timeout', 'soon'] as const,
  ]) {
    const answer = await erase({ key: 'alice', [field]: value });
    expect(verdict(answer)).toBe('400 invalid-request');
    expect(answer.body.error.message).toMatch(field);
  }
  expect(searchFolder(checkpoints, 'alice')).not.toEqual([]);

  const erased = await erase({ key: ['alice', 7], only: ['account'], purgeCheckpoints: true, timeout: '1m' });
  expect(erased.body).toEqual({ erasedIn: ['account'] });
  expect(searchFolder(checkpoints, 'alice')).toEqual([]);
  expect((await erase({ key: 7 })).body).toEqual({ erasedIn: [] });
  expect((await client.inspect('account', 'bob')).found).toBe(true);
});
