import { actor, actorRef, job, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, expectTypeOf, test } from 'vitest';
import { definitionText, parseDefinition } from '../../src/checkpoint/upgrade/format-lock.js';
import { type Stage, stage } from '../support/running.js';
import { until } from '../support/until.js';
import { type Account, accountWith } from './account.js';

const accounts = actorRef<Account>('account');
const bank = (plan: string) => job('bank', { actors: [accountWith(plan)], keyGroups: 4 });
const RECORD = 'keyloom:{bank:0}:job';
const stored = async ({ redis }: Stage) => parseDefinition(await redis.command('HGET', RECORD, 'definition'));

test('a ref calls, sends and reads the same state as the code, with its types', async () => {
  const running = await stage();
  await running.start(bank('free'));
  const client = await running.connect('bank');
  await client.send(accounts, 'ann').deposit(2);
  const total = await client.call(accounts, 'ann').deposit(4);
  expectTypeOf(total).toEqualTypeOf<number>();
  expect(total).toBe(6);

  for (const key of ['ann', 'nobody']) {
    const { mean: _, ...known } = await client.state(accountWith('free'), key);
    expect(await client.state(accounts, key)).toStrictEqual(known);
  }
  const state = await client.state(accounts, 'nobody');
  expectTypeOf(state.byDay).toEqualTypeOf<Map<string, number>>();
  expect(state).toMatchObject({ plan: 'free', limits: { daily: 10n }, recent: [], byDay: new Map() });
  expect(() => state.mean).toThrow(/'mean' of 'account'.* result of an aggregator/);
  state.limits.tags.clear();
  expect((await client.state(accounts, 'nobody')).limits.tags).toEqual(new Set(['new']));

  // @ts-expect-error: there is no such handler
  await expect(client.call(accounts, 'ann').withdraw(1)).rejects.toMatchObject({ code: 'unknown-handler' });
  // @ts-expect-error: the input is a number
  void (() => client.send(accounts, 'ann').deposit('1'));
  await expect(client.state(actorRef('acount'), 'ann')).rejects.toThrow("no actor 'acount'; its actors are account");
});

test('a handler sends through a ref, and a ref that names no actor fails the message', async () => {
  const teller = actor('teller', {
    handlers: { pay: (ctx, to: string) => ctx.send(actorRef<Account>(to), ctx.key).deposit(3) },
  });
  const t = testJob(job('bank', { actors: [teller, accountWith('free')] }));
  await t.call(actorRef<typeof teller>('teller'), 'ann').pay('account');
  expect(await t.state(accounts, 'ann')).toMatchObject({ total: 3 });
  await expect(t.call(teller, 'ann').pay('acount')).rejects.toThrow(/acount/);
});

test('a changed initial value reaches clients without an upgrade, and is kept through a restore', async () => {
  const running = await stage();
  await running.start(bank('free'));
  const client = await running.connect('bank');
  const { history } = await stored(running);
  const newer = await running.start(bank('trial'));
  expect((await client.state(accounts, 'bob')).plan).toBe('trial');
  expect((await stored(running)).history).toEqual(history);

  await client.call(accounts, 'ann', { durable: true }).deposit(1);
  await newer.stop();
  // Only the older worker is left to restore the job, and it must not put its own value back.
  await running.redis.command('FLUSHALL');
  await client.call(accounts, 'ann', { idempotencyKey: 'second' }).deposit(1);
  expect(await client.state(accounts, 'ann')).toMatchObject({ plan: 'trial', total: 2 });
});

test('expired state has its initial value, and what only the code knows is an error', async () => {
  const running = await stage();
  const note = actor('note', {
    state: { brief: value('gone', { ttl: 50 }), large: value('x'.repeat(40_000)) },
    handlers: {
      write({ state }, text: string) {
        state.brief.set(text);
        state.large.set(text);
      },
    },
  });
  const notes = actorRef<typeof note>('note');
  const first = await running.start(job('bank', { actors: [note], keyGroups: 4 }));
  const client = await running.connect('bank');
  await client.call(notes, 'old').write('hi');
  await first.stop();
  await until(async () => (await client.state(notes, 'old')).brief === 'gone');
  await expect(client.state(notes, 'unset')).rejects.toThrow(/'large' .* more than 32 KiB/);

  // As a worker of format 1 stores it.
  await running.redis.command(
    'HSET',
    RECORD,
    'definition',
    definitionText({ ...(await stored(running)), initials: undefined }),
  );
  await expect(client.state(notes, 'unset')).rejects.toThrow(/does not store initial values/);
});

test('a value that has yet to be migrated is an error without the code', async () => {
  const running = await stage();
  const handlers = { write: () => {} };
  const before = actor('note', { state: { text: value('') }, handlers: { write: (ctx) => ctx.state.text.set('a') } });
  const after = actor('note', {
    state: { text: value([''], { version: 2, migrate: (old: string) => [old] }) },
    handlers,
  });
  const first = await running.start(job('bank', { actors: [before], keyGroups: 4 }));
  const client = await running.connect('bank');
  await client.call(before, 'old').write();
  await first.stop();
  await running.start(job('bank', { actors: [after], keyGroups: 4 }));
  await expect(client.state(actorRef('note'), 'old')).rejects.toMatchObject({
    code: 'needs-code',
    message: expect.stringContaining('stored in version 1'),
  });
});
