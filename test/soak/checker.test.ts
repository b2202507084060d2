import { describe, expect, test } from 'vitest';
import { entriesOf, sessionsOf, totalsOf } from './batch.js';
import { check, type Results, type Violation } from './checker.js';
import { LAYOUTS } from './layouts.js';
import { FAULTS, schedule } from './schedule.js';
import { type AccountState, type Booking, depositId, type Request, type Transfer } from './workload.js';

const stops = (...accounts: string[]) => accounts.map((account) => ({ account }));
const TRANSFERS: Transfer[] = [
  { split: 'a', number: 0, time: 1000, amount: 10, stops: stops('1', '2', '1') },
  {
    split: 'a',
    number: 1,
    time: 2000,
    amount: 20,
    stops: [...stops('1'), { account: '2', holdMs: 900 }, ...stops('1')],
  },
  { split: 'b', number: 0, time: 9000, amount: 30, stops: stops('1', '5', '1') },
];

/** The results of a faultless run of those transfers and four deposits, written out. */
function faultless(): Results {
  const requests: Request[] = [
    { sender: 'client', serial: 0, account: '9', amount: 1, durable: false, sentAt: 0, acknowledgedAt: 1 },
    { sender: 'client', serial: 1, account: '9', amount: 2, durable: true, sentAt: 2, acknowledgedAt: 3 },
    { sender: 'client', serial: 2, account: '9', amount: 4, durable: true, sentAt: 4, acknowledgedAt: 5 },
    { sender: 'client', serial: 3, account: '8', amount: 8, durable: true, sentAt: 6, acknowledgedAt: 7 },
  ];
  requests[3]!.reply = { line: 1, balance: 8 };
  const lines: [id: string, account: string, amount: number, sender?: string, serial?: number][] = [
    ['a-0/0/out', '1', -10, 'split-a', 0],
    ['a-1/0/out', '1', -20, 'split-a', 1],
    ['b-0/0/out', '1', -30, 'split-b', 0],
    ['a-0/1/in', '2', 10, 'account-1', 1],
    ['a-0/1/out', '2', -9],
    ['a-1/1/in', '2', 20, 'account-1', 2],
    ['a-1/1/out', '2', -19],
    ['b-0/1/in', '5', 30, 'account-1', 3],
    ['b-0/1/out', '5', -29],
    ['a-0/2/in', '1', 9, 'account-2', 2],
    ['a-1/2/in', '1', 19, 'account-2', 4],
    ['b-0/2/in', '1', 29, 'account-5', 2],
  ];
  for (const each of requests) lines.push([depositId(each), each.account, each.amount, each.sender, each.serial]);
  const statements = lines.map(([id, account, amount, sender, serial], at) => {
    return { id, account, amount, sender, serial, line: 0, balance: 0, now: at * 1000, trueNow: at * 1000 };
  });
  const totals = [
    { key: 'region-1', start: 0, end: 10_000, value: 30 },
    { key: 'region-1', start: 10_000, end: 20_000, value: 30 },
  ];
  const sessions = [
    { key: '1', start: 1000, end: 3501, value: 30 },
    { key: '1', start: 9000, end: 10_501, value: 30 },
  ];
  const windows = [...sessions, ...structuredClone(totals)];
  return rebook({
    transfers: TRANSFERS,
    requests,
    losses: [],
    hasNewServer: false,
    statements,
    windows,
    early: totals,
  });
}

/** Makes lines, balances and state agree with the statements, as a job would that really had booked them so. */
function rebook(results: Results): Results {
  const accounts = new Map<string, AccountState>();
  for (const booking of results.statements) {
    const state: AccountState = accounts.get(booking.account) ?? {
      balance: 0,
      lines: 0,
      deposits: [],
      held: new Map(),
    };
    accounts.set(booking.account, state);
    booking.line = ++state.lines;
    state.balance += booking.amount;
    booking.balance = state.balance;
    if (booking.sender === 'client') state.deposits.push(booking.id);
  }
  results.state = { accounts, deadLetters: 0 };
  return results;
}

const find = ({ statements }: Results, id: string): Booking => statements.find((booking) => booking.id === id)!;

function drop(results: Results, id: string): Results {
  results.statements.splice(results.statements.indexOf(find(results, id)), 1);
  return results;
}

function moveToEnd(results: Results, id: string): Results {
  const booking = find(results, id);
  drop(results, id).statements.push(booking);
  return results;
}

function repeat(results: Results, id: string): Results {
  results.statements.push({ ...find(results, id) });
  return results;
}

function losing(results: Results, from: number, to: number): Results {
  results.losses.push({ from, to });
  return results;
}

function kindsAfter(doctor: (results: Results) => unknown): Violation['kind'][] {
  const results = faultless();
  doctor(results);
  return [...new Set(check(results).map(({ kind }) => kind))].sort();
}

describe('the checker', () => {
  test('computes the bookings and windows that were written out', () => {
    const { statements, windows } = faultless();
    const entries = Array.from(entriesOf(TRANSFERS), ([id, { account, amount }]) => `${id} ${account} ${amount}`);
    const written = statements.slice(0, 12).map(({ id, account, amount }) => `${id} ${account} ${amount}`);
    expect(entries.sort()).toEqual(written.sort());
    expect([...sessionsOf(TRANSFERS), ...totalsOf(sessionsOf(TRANSFERS))]).toEqual(windows);
  });

  test.for<[string, (results: Results) => unknown]>([
    ['a faultless run', () => {}],
    ['a plain request that went with a loss of data', (r) => rebook(drop(losing(r, 4, 9), 'client/0'))],
    ['a request that was never acknowledged', (r) => delete rebook(drop(r, 'client/2')).requests[2]!.acknowledgedAt],
    ['on-commit output that repeats after a loss', (r) => losing(r, 20, 30).early.push(r.early[0]!)],
  ])('accepts %s', ([, doctor]) => {
    expect(kindsAfter(doctor)).toEqual([]);
  });

  test.for<[string, Violation['kind'][], (results: Results) => unknown]>([
    ['a line that the sink lost', ['lost'], (r) => drop(r, 'a-1/2/in')],
    ['a message that the job lost', ['lost', 'money', 'wrong'], (r) => rebook(drop(r, 'b-0/2/in'))],
    ['a line that the sink wrote twice', ['doubled', 'reordered'], (r) => repeat(r, 'b-0/2/in')],
    ['a message that ran twice', ['doubled', 'money', 'wrong'], (r) => rebook(repeat(r, 'b-0/2/in'))],
    ['lines delivered out of order', ['lost', 'reordered'], (r) => moveToEnd(r, 'a-1/2/in')],
    ["an actor's messages out of order", ['reordered'], (r) => rebook(moveToEnd(r, 'a-0/2/in'))],
    ["a split's records out of order", ['reordered', 'wrong'], (r) => rebook(moveToEnd(r, 'a-0/0/out'))],
    ["a client's messages out of order", ['reordered'], (r) => rebook(moveToEnd(r, 'client/1'))],
    ['a message from a history that was rolled back', ['wrong'], (r) => find(r, 'b-0/2/in').serial!++],
    ['a wrong amount', ['money', 'wrong'], (r) => find(r, 'b-0/2/in').amount++],
    ['a wrong running balance', ['money'], (r) => find(r, 'a-0/1/in').balance++],
    ['a lost durable request, whatever else was lost', ['lost'], (r) => rebook(drop(losing(r, 0, 9), 'client/2'))],
    ['a lost plain request that a checkpoint held', ['lost'], (r) => rebook(drop(losing(r, 6, 9), 'client/0'))],
    ['a reply that the statement belies', ['wrong'], (r) => r.requests[3]!.reply!.balance++],
    ['a timer that fired early', ['wrong'], (r) => (find(r, 'a-1/1/out').now -= 500)],
    ['a clock that is ahead', ['wrong'], (r) => (find(r, 'a-0/1/in').now += 500)],
    ['a clock that is minutes behind', ['wrong'], (r) => (find(r, 'a-0/1/in').now -= 120_000)],
    ['a lost window', ['lost'], (r) => r.windows.pop()],
    ['a doubled window', ['doubled'], (r) => losing(r, 20, 30).windows.push(r.windows[0]!)],
    ['a window that fired too soon', ['lost', 'wrong'], (r) => r.windows[2]!.value--],
    ['windows out of order', ['reordered'], (r) => r.windows.reverse()],
    ['on-commit output that repeats without a loss', ['doubled'], (r) => r.early.push(r.early[0]!)],
    ['lost on-commit output', ['lost'], (r) => losing(r, 20, 30).early.pop()],
    ['money out of nothing', ['money', 'wrong'], (r) => r.state!.accounts.get('2')!.balance++],
    ['a list out of order', ['wrong'], (r) => r.state!.accounts.get('9')!.deposits.reverse()],
    ['money that is still held', ['wrong'], (r) => r.state!.accounts.get('2')!.held.set('a-1/1/out', {})],
    ['a dead letter', ['wrong'], (r) => r.state!.deadLetters++],
  ])('finds %s', ([, kinds, doctor]) => {
    expect(kindsAfter(doctor)).toEqual(kinds);
  });
});

test.for(LAYOUTS)('a seed gives one schedule for %s, with every fault that the layout allows', (layout) => {
  const plan = (seed: string): string[][] => {
    const rounds = schedule(seed, layout);
    return Array.from({ length: 250 }, () => rounds.next().value.map(({ fault }) => fault.name));
  };
  expect(plan('1')).toEqual(plan('1'));
  expect(plan('1')).not.toEqual(plan('2'));
  const allowed = FAULTS.filter(({ layouts }) => layouts?.includes(layout) ?? true);
  expect(new Set(plan('1').flat())).toEqual(new Set(allowed.map(({ name }) => name)));
});

test('the first rounds of a schedule have its opening faults, and nothing else with their target', () => {
  const opening = FAULTS.filter(({ proves }) => proves);
  expect(opening).toHaveLength(2);
  const rounds = schedule('1', 'cluster', {}, opening);
  for (const expected of opening) {
    const faults = rounds.next().value.map(({ fault }) => fault);
    expect(faults.filter(({ targets }) => targets.includes('redis'))).toEqual([expected]);
  }
});
