import { job, pattern, SetupError, type Stream } from 'keyloom';
import { expect, expectTypeOf, test } from 'vitest';
import { is, jobOf, letters, unopened } from './letters.js';

const a = letters.begin('a', is('a'));
const source = { bounded: true, splits: unopened, open: unopened };

// Each @ts-expect-error is also a check that the types refuse it.
test.each<[string, () => unknown]>([
  // @ts-expect-error
  ["The pattern 'find' has no steps", () => jobOf(letters)],
  // @ts-expect-error
  ["The pattern 'find' is 'a b'", () => jobOf('a b')],
  // @ts-expect-error
  ['begin() adds the first step, and only that', () => letters.notNext('a')],
  // @ts-expect-error
  ['begin() adds the first step, and only that', () => a.begin('b')],
  // @ts-expect-error
  ['starts with begin()', () => letters.optional()],
  ["The name of a pattern step is '__proto__'", () => letters.begin('__proto__')],
  ["'a' appears twice", () => a.next('a')],
  // @ts-expect-error
  ["The condition of the pattern step 'b' is true", () => a.next('b', true)],
  ['must be synchronous', () => a.next('b', async () => true)],
  ["The count of the pattern step 'a' is 0", () => a.times(0)],
  ["The lower count of the pattern step 'a' is -1", () => a.times([-1, 2])],
  ["The upper count of the pattern step 'a' is 2, but it must be a whole number, 3 or more", () => a.times([3, 2])],
  // @ts-expect-error
  ['must be a number or [min, max]', () => a.times('2')],
  // @ts-expect-error
  ['needs an object of options, not 4', () => a.times(2, 4)],
  // @ts-expect-error
  ["has no option 'strict'", () => a.oneOrMore({ strict: true })],
  // @ts-expect-error
  ["'a' repeats already", () => a.times(2).oneOrMore()],
  // @ts-expect-error
  ['put optional() after the repeat', () => a.optional().times(2)],
  ["'a' is optional already", () => a.times([0, 2]).optional()],
  // @ts-expect-error
  ['is a notNext, which cannot have a repeat', () => a.notNext('b').times(2)],
  // @ts-expect-error
  ['is a notFollowedBy, which cannot have optional()', () => a.notFollowedBy('b').optional()],
  ['both combinations and consecutive', () => a.oneOrMore({ combinations: true, consecutive: true })],
  ['both combinations and greedy', () => a.oneOrMore({ combinations: true, greedy: true })],
  ['has an exact count, so it cannot be greedy', () => a.times(2, { greedy: true })],
  ['has an upper count, so it cannot have until', () => a.times([1, 3], { until: is('x') })],
  ['must be at least 1 ms', () => a.within(0)],
  ['within() only once', () => a.within(1).within(2)],
  ['is greedy, but no step after it', () => jobOf(a.oneOrMore({ greedy: true }))],
  ["the step 'b' after it cannot be optional", () => jobOf(a.oneOrMore({ greedy: true }).next('b').times([0, 2]))],
  ['is optional, so notNext cannot come after it', () => jobOf(a.optional().notNext('b'))],
  ['only optional steps after it', () => jobOf(a.notNext('b').next('c').optional())],
  ["the notNext 'c' must come before it", () => jobOf(a.notFollowedBy('b').notNext('c').next('d'))],
  ['join their conditions', () => jobOf(a.notFollowedBy('b').notFollowedBy('c').within(5))],
  ["The step 'b' of the pattern 'find' is a notFollowedBy at the end, which needs", () => jobOf(a.notFollowedBy('b'))],
  ['has no within(), so nothing can time out', () => jobOf(a, { timedOut: true })],
  // @ts-expect-error
  ["The skip of the pattern 'find' is 'next'", () => jobOf(a, { skip: 'next' })],
  // @ts-expect-error
  ["names 'b', but the steps that take records are a", () => jobOf(a.notNext('b'), { skip: { toLast: 'b' } })],
  ["The maxPartialMatches of the pattern 'find' is 0", () => jobOf(a, { maxPartialMatches: 0 })],
  // @ts-expect-error
  ["has no option 'within'", () => jobOf(a, { within: 5 })],
  [
    "The pattern 'find' needs event time",
    () => job('j').source('in', source).keyBy(String).match('find', pattern().begin('a')),
  ],
])('refuses: %s', (message, build) => {
  expect(build).toThrow(SetupError);
  expect(build).toThrow(message);
});

interface Login {
  kind: 'login';
  ok: boolean;
}
interface Payment {
  kind: 'payment';
  amount: number;
}
type Action = Login | Payment;

test('the type of a match follows from the steps', () => {
  const actions = job('types').source<Action>('in', source, { eventTime: 'ingestion' }).keyBy(String);
  const sought = pattern<Action>()
    .begin('failed', (action, earlier) => {
      expectTypeOf(earlier).toEqualTypeOf<{ readonly failed: Action[] }>();
      return action.kind === 'login' && !action.ok;
    })
    .times(3)
    .followedBy('login', (action) => action.kind === 'login')
    .notNext('again', (_, earlier) => earlier.login.ok)
    .followedBy('probe', (action): action is Payment => action.kind === 'payment' && action.amount < 1)
    .optional()
    .followedByAny('rest', (action) => action.kind === 'payment')
    .oneOrMore({ until: (_, earlier) => earlier.rest.some(({ amount }) => amount > (earlier.probe?.amount ?? 0)) })
    .optional()
    // @ts-expect-error A forbidding step takes no record.
    .next('last', (_, earlier) => earlier.again)
    .within('1m');
  interface Match {
    failed: Action[];
    login: Login;
    probe?: Payment;
    rest: Payment[];
    last: Action;
  }
  const recordOf = <T>(_: Stream<T>) => expectTypeOf<T>();
  const found = actions.match('find', sought, { skip: { toFirst: 'rest' } });
  recordOf(found).toEqualTypeOf<Match>();
  recordOf(found.timedOut()).toEqualTypeOf<Partial<Match>>();
  recordOf(found.late()).toEqualTypeOf<Action>();

  const broader = pattern<{ kind: string }>().begin('any');
  recordOf(actions.match('broader', broader)).toEqualTypeOf<{ any: { kind: string } }>();
  // @ts-expect-error Not every action is a payment.
  actions.match('narrower', pattern<Payment>().begin('payment'));
});
