import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import type { Violation } from '../checker.js';
import { SERVICE_EVENTS, unreached } from '../coverage.js';
import { MUTATIONS } from '../mutations.js';
import { checkServices, countServices, type ServiceResults } from './checker.js';
import { SERVICE_MUTATIONS } from './mutations.js';
import { JOB_RATE, KEY_RATE, type Service, type ServiceLine, type Task } from './workload.js';

const THROWN = { error: 'Error', attempts: 2 };
const TIMED_OUT = { error: 'TimeoutError', attempts: 2 };
const stateAfter = (lines: number) => ({ lines, troubles: new Map() });

/** The results of a faultless run, written out. */
function faultless(): ServiceResults {
  const tasks: Task[] = [];
  const lines: ServiceLine[] = [];
  const counts = new Map<string, { actor: Service; key: string; lines: number }>();
  const write = (actor: Service, key: string, id: string, now: number, failure?: ServiceLine['failure']): void => {
    if (!counts.has(key)) counts.set(key, { actor, key, lines: 0 });
    lines.push({ actor, key, id, line: ++counts.get(key)!.lines, now, trueNow: now, ...(failure && { failure }) });
  };
  const give = (actor: Service, key: string, more: Partial<Task> = {}): string =>
    `source/${tasks.push({ actor, key, sender: 'source', serial: tasks.length, ...more }) - 1}`;

  write('payment', 'payer', give('payment', 'payer', { trouble: 'throws once' }), 100);
  write('payment', 'payer', give('payment', 'payer', { trouble: 'throws' }), 200, THROWN);
  write('payment', 'payer', give('payment', 'payer', { trouble: 'hangs' }), 500, TIMED_OUT);
  write('payment', 'payer', give('payment', 'payer', { trouble: 'throws', timerMs: 400 }), 600);
  write('payment', 'payer', give('payment', 'payer', { trouble: 'hangs', timerMs: 500 }), 600);
  write('payment', 'payer', 'source/3/timer', 1050, THROWN);
  write('payment', 'payer', 'source/4/timer', 1400, TIMED_OUT);
  for (const id of ['1', '2', '3/timer', '4/timer']) write('payment', 'refunds', `source/${id}/refund`, 1500);
  for (let at = 0; at <= KEY_RATE.max; at++)
    write('mailer', 'reader', give('mailer', 'reader'), at < KEY_RATE.max ? 0 : KEY_RATE.per);
  for (let at = 0; at <= JOB_RATE.max; at++)
    write('gateway', `tenant-${at}`, give('gateway', `tenant-${at}`), at < JOB_RATE.max ? 0 : JOB_RATE.per);
  write('inbox', 'inbox', 'client/0', 3001);
  write('inbox', 'inbox', 'client/3', 3002);
  write('payment', 'guest', 'client/4', 100);
  write('payment', 'guest', 'lingering', 400);
  counts.delete('guest');

  const sent = (['durable', 'open', 'refused', 'durable'] as const).map((outcome, serial) => ({
    task: { actor: 'inbox', key: 'inbox', sender: 'client', serial } as Task,
    outcome,
  }));
  sent.push({ task: { actor: 'payment', key: 'guest', sender: 'client', serial: 4 }, outcome: 'durable' });
  return {
    tasks,
    lines,
    sent,
    pauses: [{ actor: 'inbox', key: 'inbox', from: 1000, to: 3000 }],
    guests: [{ key: 'guest', erasedAt: 500 }],
    watched: new Map([['payer', [stateAfter(0), stateAfter(7)]]]),
    losses: [],
    state: { keys: Array.from(counts.values(), (key) => ({ ...key, troubles: new Map() })), remains: [] },
  };
}

type Doctor = (results: ServiceResults) => unknown;

const find = ({ lines }: ServiceResults, id: string): ServiceLine => lines.find((line) => line.id === id)!;
const lastOf = ({ lines }: ServiceResults, actor: Service): ServiceLine =>
  lines.findLast((line) => line.actor === actor)!;

/** Adds a line to a key's history. The state is left out, so that only the output can give it away. */
function append(results: ServiceResults, like: string, changes: Partial<ServiceLine>): void {
  const model = find(results, like);
  const line = results.lines.filter(({ key }) => key === model.key).length + 1;
  results.lines.push({ ...model, line, ...changes });
  results.state = undefined;
}

function swap(results: ServiceResults, a: string, b: string): void {
  const [first, second] = [find(results, a), find(results, b)];
  [first.id, second.id] = [b, a];
}

function kindsAfter(doctor: Doctor): Violation['kind'][] {
  const results = faultless();
  doctor(results);
  return [...new Set(checkServices(results).map(({ kind }) => kind))].sort();
}

describe('the checker of the services', () => {
  test.for<[string, Doctor]>([
    ['a faultless run', () => {}],
    ['the skew between two clocks', (r) => (lastOf(r, 'gateway').now -= 200)],
    [
      'a job-wide limit that a loss of Redis has reset',
      (r) => {
        r.losses.push({ from: 100, to: 200 });
        lastOf(r, 'gateway').now = 300;
      },
    ],
  ])('accepts %s', ([, doctor]) => {
    expect(kindsAfter(doctor)).toEqual([]);
  });

  test.for<[string, Violation['kind'][], Doctor]>([
    ['a second compensation', ['doubled'], (r) => append(r, 'source/4/timer', {})],
    ['a failed try that has committed', ['wrong'], (r) => delete find(r, 'source/1').failure],
    ['the compensation of a success', ['wrong'], (r) => (find(r, 'source/0').failure = THROWN)],
    ['a try too many', ['wrong'], (r) => (find(r, 'source/1').failure = { ...THROWN, attempts: 3 })],
    ['a timeout that is told as an error', ['wrong'], (r) => (find(r, 'source/2').failure = THROWN)],
    ['a timer that was never compensated', ['lost', 'wrong'], (r) => r.lines.splice(6, 1)],
    ['a lost message of onFailure', ['lost', 'wrong'], (r) => r.lines.splice(10, 1)],
    ['messages of onFailure out of order', ['reordered'], (r) => swap(r, 'source/1/refund', 'source/2/refund')],
    [
      'a message that has passed a compensation',
      ['reordered'],
      (r) =>
        ([r.lines[0], r.lines[1]] = [
          { ...r.lines[1]!, line: 1 },
          { ...r.lines[0]!, line: 2 },
        ]),
    ],
    ['a message of a failed try', ['wrong'], (r) => append(r, 'source/1/refund', { id: 'trace' })],
    ['state of a failed try', ['lost'], (r) => find(r, 'source/4/timer').line++],
    ['a timer that fired early', ['wrong'], (r) => (find(r, 'source/3/timer').now = 700)],
    ['a message that ran in a pause', ['wrong'], (r) => (find(r, 'client/0').trueNow = 2999)],
    ['a key over its limit', ['wrong'], (r) => (lastOf(r, 'mailer').now -= 201)],
    [
      'a key over its limit after a loss of Redis',
      ['wrong'],
      (r) => {
        r.losses.push({ from: 100, to: 200 });
        lastOf(r, 'mailer').now = 300;
      },
    ],
    ['a job over its limit', ['wrong'], (r) => (lastOf(r, 'gateway').now -= 201)],
    [
      'a job over its limit before a loss of Redis',
      ['wrong'],
      (r) => {
        r.losses.push({ from: 2000, to: 3000 });
        lastOf(r, 'gateway').now = 300;
      },
    ],
    ['a lost message for a full key', ['lost'], (r) => (r.sent[1]!.outcome = 'durable')],
    ['messages for a full key out of order', ['reordered'], (r) => swap(r, 'client/0', 'client/3')],
    ['a refused message that has arrived', ['wrong'], (r) => (r.sent[3]!.outcome = 'refused')],
    ['a timer of an erased key', ['wrong'], (r) => append(r, 'lingering', { trueNow: 501 })],
    ['a key that has come back during its erasure', ['reordered'], (r) => append(r, 'lingering', { line: 1 })],
    [
      'state of an erased key',
      ['wrong'],
      (r) => r.state!.keys.push({ actor: 'payment', key: 'guest', ...stateAfter(2) }),
    ],
    ['a delayed message of an erased key', ['wrong'], (r) => r.state!.remains.push({ key: 'guest' })],
    ['another key that was erased too', ['wrong'], (r) => r.state!.keys.shift()],
    ['a watcher that is left behind', ['wrong'], (r) => r.watched.get('payer')!.pop()],
  ])('finds %s', ([, kinds, doctor]) => {
    expect(kindsAfter(doctor)).toEqual(kinds);
  });
});

test('each event is counted where it has happened, and nowhere else', () => {
  expect(countServices(faultless())).toEqual(Object.fromEntries(SERVICE_EVENTS.map((event) => [event, 1])));
  const idle = { ...faultless(), pauses: [], sent: [], guests: [{ key: 'guest' }], watched: new Map() };
  idle.lines = idle.lines.filter(({ failure }) => !failure).map((line, at) => ({ ...line, now: 1000 * at }));
  expect(unreached(countServices(idle), SERVICE_EVENTS)).toEqual(SERVICE_EVENTS);
});

test.for(Object.entries({ ...MUTATIONS, ...SERVICE_MUTATIONS }))(
  'the mutation %s still fits the source',
  ([, { edits }]) => {
    for (const { file, text } of edits)
      expect(readFileSync(new URL(`../../../${file}`, import.meta.url), 'utf8').split(text)).toHaveLength(2);
  },
);
