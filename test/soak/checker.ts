// Checks a run against its input, its output files, its final state and what its clients heard. It imports nothing of Keyloom.
import { isDeepStrictEqual } from 'node:util';
import { type Entry, entriesOf, sessionsOf, totalsOf } from './batch.js';
import { type AccountState, type Booking, depositId, type Request, type Transfer, type WindowRow } from './workload.js';

/** The job's clock is within 100 ms of Redis's on each of two workers. */
export const CLOCK_TOLERANCE_MS = 200;
/** More than a handler can be held up between reading the two clocks, and less than any skew. */
const MAX_LAG_MS = 60_000;

export interface Results {
  transfers: Transfer[];
  requests: Request[];
  /** From a fault that may lose data until the job has taken a checkpoint again. */
  losses: { from: number; to: number }[];
  /** Whether Redis has restarted, failed over or moved a slot without a loss. */
  hasNewServer: boolean;
  /** The three sinks, each in the order delivered. `early` delivers on commit. */
  statements: Booking[];
  windows: WindowRow[];
  early: WindowRow[];
  /** Absent while the job runs. */
  state?: { accounts: Map<string, AccountState>; deadLetters: number };
}

/** Only what is `lost` can be put right by more output, so every other kind fails a run at once. */
export interface Violation {
  kind: 'lost' | 'doubled' | 'reordered' | 'wrong' | 'money';
  detail: string;
}

type Report = (kind: Violation['kind'], detail: string) => void;

const show = JSON.stringify;

export function check(results: Results): Violation[] {
  const violations: Violation[] = [];
  const report: Report = (kind, detail) => void violations.push({ kind, detail });
  const entries = entriesOf(results.transfers);
  const booked = checkBookings(results, entries, report);
  checkOrder(results.statements, report);
  checkRequests(results, booked, report);
  const sessions = sessionsOf(results.transfers);
  const totals = totalsOf(sessions);
  checkWindows('windows', results.windows, [...sessions, ...totals], false, report);
  checkWindows('early', results.early, totals, results.hasNewServer || results.losses.length > 0, report);
  if (results.state) checkState(results, entries, booked, report);
  return violations;
}

function checkBookings(results: Results, entries: Map<string, Entry>, report: Report): Map<string, Booking> {
  const deposits = new Map(results.requests.map((request) => [depositId(request), request]));
  const booked = new Map<string, Booking>();
  for (const booking of results.statements) {
    const due = entries.get(booking.id) ?? deposits.get(booking.id);
    if (booked.has(booking.id)) report('doubled', `${show(booking)} repeats ${show(booked.get(booking.id))}`);
    else booked.set(booking.id, booking);
    if (due?.account !== booking.account || due.amount !== booking.amount)
      report('wrong', `${show(booking)} is not in the input`);
    if (booking.now > booking.trueNow + CLOCK_TOLERANCE_MS || booking.now < booking.trueNow - MAX_LAG_MS)
      report('wrong', `${show(booking)} was not timed by Redis's clock`);
  }
  for (const [id, { after, holdMs, amount }] of entries) {
    const [booking, cause] = [booked.get(id), booked.get(after ?? '')];
    if (!booking) report('lost', `the booking ${id} is missing`);
    if (!booking || !cause) continue;
    if (amount > 0 && booking.serial !== cause.line)
      report('wrong', `${show(booking)} comes from another history than ${show(cause)}`);
    if (holdMs !== undefined && booking.now < cause.now + holdMs - CLOCK_TOLERANCE_MS)
      report('wrong', `the timer of ${id} fired after ${booking.now - cause.now} ms instead of ${holdMs}`);
  }
  return booked;
}

/** Each statement is one history, in which every sender's messages stand in the order sent. */
function checkOrder(statements: Booking[], report: Report): void {
  const last = new Map<string, Booking>();
  const lastOfSender = new Map<string, Booking>();
  for (const booking of statements) {
    const { account, line, balance, amount, sender, serial } = booking;
    const before = last.get(account) ?? { line: 0, balance: 0 };
    last.set(account, booking);
    if (line <= before.line) report('reordered', `${show(booking)} follows line ${before.line}`);
    else if (line > before.line + 1) report('lost', `lines before ${show(booking)} are missing`);
    else if (balance !== before.balance + amount) report('money', `${show(booking)} follows ${show(before)}`);
    if (sender === undefined) continue;
    const earlier = lastOfSender.get(`${sender} ${account}`);
    lastOfSender.set(`${sender} ${account}`, booking);
    if (earlier && earlier.serial! > serial!) report('reordered', `${show(booking)} was sent before ${show(earlier)}`);
  }
}

function checkRequests({ requests, losses }: Results, booked: Map<string, Booking>, report: Report): void {
  const durable = requests.filter((request) => request.durable && request.acknowledgedAt !== undefined);
  const nextCheckpoint = (after: number): number =>
    durable.find(({ sentAt }) => sentAt > after)?.acknowledgedAt ?? Infinity;
  for (const request of requests) {
    if (request.acknowledgedAt === undefined) continue;
    // The first checkpoint to complete may have begun before the request, but the second has not.
    const safeAt = nextCheckpoint(nextCheckpoint(request.acknowledgedAt));
    const mayBeLost = !request.durable && losses.some(({ from, to }) => from <= safeAt && to >= request.sentAt);
    if (mayBeLost) continue;
    const booking = booked.get(depositId(request));
    if (!booking) report('lost', `the acknowledged request ${show(request)} is missing`);
    else if (request.reply && (request.reply.line !== booking.line || request.reply.balance !== booking.balance))
      report('wrong', `the reply to ${show(request)} differs from ${show(booking)}`);
  }
}

function checkWindows(sink: string, rows: WindowRow[], due: WindowRow[], mayRepeat: boolean, report: Report): void {
  const nameOf = ({ key, start, end, value }: WindowRow): string => `${key} [${start}, ${end}) = ${value}`;
  const expected = new Set(due.map(nameOf));
  const seen = new Set<string>();
  const lastEnd = new Map<string, number>();
  for (const row of rows) {
    const name = nameOf(row);
    if (!expected.has(name)) report('wrong', `${sink} holds ${name}, which the input does not give`);
    if (seen.has(name)) {
      if (!mayRepeat) report('doubled', `${sink} holds ${name} twice`);
      continue;
    }
    if (row.end < (lastEnd.get(row.key) ?? 0)) report('reordered', `${sink} holds ${name} after a later window`);
    seen.add(name);
    lastEnd.set(row.key, row.end);
  }
  for (const name of expected) if (!seen.has(name)) report('lost', `${sink} lacks ${name}`);
}

function checkState(results: Results, entries: Map<string, Entry>, booked: Map<string, Booking>, report: Report): void {
  const { accounts, deadLetters } = results.state!;
  const deposits = results.requests
    .filter((request) => booked.has(depositId(request)))
    .sort((a, b) => booked.get(depositId(a))!.line - booked.get(depositId(b))!.line);
  const expected = new Map<string, AccountState>();
  const stateOf = (account: string): AccountState => {
    if (!expected.has(account)) expected.set(account, { balance: 0, lines: 0, deposits: [], held: new Map() });
    return expected.get(account)!;
  };
  for (const { account, amount } of [...entries.values(), ...deposits]) {
    stateOf(account).balance += amount;
    stateOf(account).lines++;
  }
  for (const request of deposits) stateOf(request.account).deposits.push(depositId(request));
  const brief = (state: AccountState | undefined): string =>
    show(state && { ...state, deposits: state.deposits.length, held: [...state.held.keys()] });
  for (const account of new Set([...expected.keys(), ...accounts.keys()])) {
    if (!isDeepStrictEqual(accounts.get(account), stateOf(account)))
      report('wrong', `account ${account} holds ${brief(accounts.get(account))}, not ${brief(stateOf(account))}`);
  }
  const held = [...accounts.values()].reduce((sum, { balance }) => sum + balance, 0);
  const paidIn = deposits.reduce((sum, { amount }) => sum + amount, 0);
  if (held !== paidIn) report('money', `the accounts hold ${held}, but ${paidIn} was paid in`);
  if (deadLetters > 0) report('wrong', `the job has ${deadLetters} dead letters`);
}
