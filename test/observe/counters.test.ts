import { actor, counter, SetupError } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';

const payments = counter('payments');
const declined = counter('cards_declined', { labels: ['reason', 'retryable'] });

const card = actor('card', {
  retry: { attempts: 3 },
  handlers: {
    pay(ctx, failures: number) {
      ctx.count(payments);
      if (ctx.attempt <= failures) throw new Error('not yet');
    },
    decline: (ctx, { reason, amount = 1 }: { reason: string; amount?: number }) =>
      ctx.count(declined, amount, { reason, retryable: reason === 'limit' }),
  },
});

test('only the attempt that succeeds counts', async () => {
  const t = testJob(card);
  await t.call(card, 'a').pay(2);
  await expect(t.call(card, 'a').pay(3)).rejects.toThrow('not yet');
  expect(t.counted(payments)).toBe(1);
});

test('work that a crash repeats counts once', async () => {
  const t = testJob(card, { crashSeed: 7 });
  for (let key = 0; key < 30; key++) await t.send(card, key).pay(0);
  expect(t.crashes).toBeGreaterThan(5);
  expect(t.counted(payments)).toBe(30);
});

test('labels tell series apart', async () => {
  const t = testJob(card);
  await t.send(card, 'a').decline({ reason: 'limit', amount: 2.5 });
  await t.send(card, 'b').decline({ reason: 'stolen' });
  expect([{}, { reason: 'limit' }, { retryable: false }].map((labels) => t.counted(declined, labels))).toEqual([
    3.5, 2.5, 1,
  ]);
});

test('a label with ever new values makes no more than 100 series, and loses no count', async () => {
  const t = testJob(card);
  for (let n = 0; n < 130; n++) await t.send(card, 'a').decline({ reason: `reason ${n}` });
  expect(t.counted(declined)).toBe(130);
  expect(t.counted(declined, { reason: '(other)' })).toBe(30);
});

test.for([
  [{ reason: 'limit', amount: -1 }, /can only rise by a number of 0 or more, not by -1/],
  [{ reason: 'limit', amount: Number.NaN }, /not by NaN/],
  [{ reason: null }, /The label 'reason' of the counter 'cards_declined' is null/],
] as const)('counting %o is refused', async ([input, message]) => {
  await expect(
    testJob(card)
      .call(card, 'a')
      .decline(input as never),
  ).rejects.toThrow(message);
});

test.for([
  ['cardsDeclined', {}, /lower-case words joined by '_'/],
  ['cards_total', {}, /Leave '_total' off/],
  ['cards', { labels: ['job'] }, /'job' .* is reserved/],
  ['cards', { labels: ['a', 'a'] }, /a list of different names/],
  ['cards', { help: '' }, /must be a sentence/],
] as const)('the counter %s with %o is refused', ([name, options, message]) => {
  expect(() => counter(name, options)).toThrow(SetupError);
  expect(() => counter(name, options)).toThrow(message);
});
