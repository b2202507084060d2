import { expect, test } from 'vitest';
import { matcherOf, parseFilter } from '../../../src/client/scan/state-filter.js';

const STATE = {
  status: 'paid',
  'a.b': 1,
  big: 2n ** 60n + 1n,
  done: false,
  unset: undefined,
  at: new Date('2024-05-01T00:00:00Z'),
  order: { cents: 250, note: 'a=b c' },
  lines: ['x', 'y'],
  seats: new Map([[7, 'ann']]),
};
const matches = (filter: string): boolean =>
  matcherOf(parseFilter(filter), { id: 'order', state: {} }, Object.keys(STATE))(STATE);

test.each([
  ['status=paid', 'status=new'],
  ['status == "paid"', 'status!=paid'],
  ['a.b>=1', 'a.b>1'],
  ['big=1152921504606846977', 'big=1152921504606846976'],
  ['done=false', 'done=0'],
  ['unset=null', 'unset<1'],
  ['unset!=1', 'order.missing.deeper=1'],
  ['at<2024-06-01', 'at>2024-06-01'],
  ['order.cents<1000', 'order.cents<=abc'],
  ['order.note=a=b c', 'order.cents='],
  ['lines.size=2', 'lines.0=y'],
  ['seats.7=ann', 'seats.size>1'],
  ['order.constructor=null', 'order=null'],
])('%s matches, and %s does not', (yes, no) => {
  expect([matches(yes), matches(no)]).toEqual([true, false]);
});

test.each(['', 'status', '=paid', 'status!paid', 'statu=paid'])('the filter "%s" is refused', (filter) => {
  expect(() => matches(filter)).toThrow(expect.objectContaining({ code: 'invalid-filter' }));
});
