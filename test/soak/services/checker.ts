// Checks `onFailure`, pauses, rate limits, full keys, erasure and watching. It imports nothing of Keyloom.
import { inspect, isDeepStrictEqual } from 'node:util';
import { CLOCK_TOLERANCE_MS, type Violation } from '../checker.js';
import { addTo, type Coverage } from '../coverage.js';
import {
  ATTEMPTS,
  type Guest,
  JOB_RATE,
  KEY_RATE,
  LINGERING,
  type Pause,
  REFUNDS,
  refundId,
  type SentTask,
  type Service,
  type ServiceLine,
  type Task,
  type Trouble,
  taskId,
  timerId,
  WAVE_SIZE,
} from './workload.js';

/** What the client has done and heard. */
export interface Dealings {
  sent: SentTask[];
  pauses: Pause[];
  guests: Guest[];
  /** The states that each watched key of `payment` has shown. */
  watched: Map<string, unknown[]>;
}

/** What Redis holds at the end. */
export interface ServiceState {
  keys: { actor: Service; key: string; lines: number; troubles: Map<string, Trouble> }[];
  /** Whatever is found of the guests, be it state, a timer or a message. */
  remains: object[];
}

export interface ServiceResults extends Dealings {
  /** The source's. */
  tasks: Task[];
  /** In the order delivered. */
  lines: ServiceLine[];
  /** When Redis may have lost data, by the machine's clock. */
  losses: { from: number; to: number }[];
  /** Absent while the job runs. */
  state?: ServiceState | undefined;
}

/** The line that one id must have. */
interface Due extends Pick<ServiceLine, 'actor' | 'key' | 'failure'> {
  /** Lines of one sender to one key come in the order of their places. */
  order?: { sender: string; place: number };
  timer?: { setBy: ServiceLine; afterMs: number };
}

type Report = (kind: Violation['kind'], detail: string) => void;

const FAILURES: Partial<Record<Trouble, ServiceLine['failure']>> = {
  throws: { error: 'Error', attempts: ATTEMPTS },
  hangs: { error: 'TimeoutError', attempts: ATTEMPTS },
  refuses: { error: 'TerminalError', attempts: 1 },
};

const show = (value: unknown): string => inspect(value, { breakLength: Infinity, depth: 4, compact: true });
const nameOf = ({ actor, key }: { actor: Service; key: string }): string => `${actor} ${key}`;

export function checkServices(results: ServiceResults): Violation[] {
  const violations: Violation[] = [];
  const report: Report = (kind, detail) => void violations.push({ kind, detail });
  const histories = historiesOf(results.lines);
  checkLines(results, report);
  checkNumbers(histories, report);
  checkSilences(results, histories, report);
  checkRates(results, report);
  if (results.state) checkState(results, histories, report);
  return violations;
}

function historiesOf(lines: ServiceLine[]): Map<string, ServiceLine[]> {
  const histories = new Map<string, ServiceLine[]>();
  for (const line of lines) if (!histories.get(nameOf(line))?.push(line)) histories.set(nameOf(line), [line]);
  return histories;
}

/** The lines that follow from the tasks, by id. A timer or a refund is due once the line that causes it is there. */
function dueLines({ tasks, sent, lines }: ServiceResults): Map<string, Due> {
  const written = new Map(lines.map((line) => [line.id, line]));
  const arrived = sent.filter(
    ({ task, outcome }) => outcome === 'durable' || (outcome === 'open' && written.has(taskId(task))),
  );
  const due = new Map<string, Due>();
  const expect = (id: string, line: Due): void => {
    due.set(id, line);
    if (!line.failure || !written.has(id)) return;
    const order = { sender: line.key, place: written.get(id)!.line };
    due.set(refundId(id), { actor: 'payment', key: REFUNDS, order });
  };
  for (const task of [...tasks, ...arrived.map(({ task }) => task)]) {
    const { actor, key, sender, serial, timerMs, trouble } = task;
    const id = taskId(task);
    const failure = trouble && FAILURES[trouble];
    const outcome = failure && { failure };
    expect(id, { actor, key, order: { sender, place: serial }, ...(timerMs === undefined && outcome) });
    if (timerMs !== undefined && written.has(id))
      expect(timerId(id), { actor, key, timer: { setBy: written.get(id)!, afterMs: timerMs }, ...outcome });
  }
  return due;
}

/** Each message and timer has one line, in order: its handler's, or that of `onFailure`. A failed try has none. */
function checkLines(results: ServiceResults, report: Report): void {
  const due = dueLines(results);
  const guests = new Set(results.guests.map(({ key }) => key));
  const seen = new Set<string>();
  const lastPlace = new Map<string, number>();
  for (const line of results.lines) {
    if (line.id === LINGERING && guests.has(line.key)) continue;
    const expected = due.get(line.id);
    if (seen.has(line.id)) report('doubled', `${show(line)} repeats an earlier line`);
    seen.add(line.id);
    if (!expected) {
      // One key's output may be delivered before another's that has caused it.
      const isEarly = line.id.endsWith(refundId('')) && !results.state;
      if (!isEarly) report('wrong', `${show(line)} has no cause, or its message was refused`);
      continue;
    }
    if (nameOf(expected) !== nameOf(line) || !isDeepStrictEqual(expected.failure, line.failure))
      report('wrong', `${show(line)} is not ${show(expected)}`);
    const { order, timer } = expected;
    if (timer && line.now < timer.setBy.now + timer.afterMs - CLOCK_TOLERANCE_MS)
      report('wrong', `${show(line)} comes less than ${timer.afterMs} ms after ${show(timer.setBy)}`);
    if (!order) continue;
    const channel = `${order.sender} ${nameOf(line)}`;
    if (order.place < (lastPlace.get(channel) ?? 0)) report('reordered', `${show(line)} follows a later message`);
    lastPlace.set(channel, order.place);
  }
  for (const [id, line] of due) if (!seen.has(id)) report('lost', `${nameOf(line)} has no line for ${id}`);
}

/** A failed try that had kept its state would leave a gap, and a key that had come back would count from 1 again. */
function checkNumbers(histories: Map<string, ServiceLine[]>, report: Report): void {
  for (const history of histories.values()) {
    for (const [at, line] of history.entries()) {
      const before = history[at - 1]?.line ?? 0;
      if (line.line <= before) report('reordered', `${show(line)} follows line ${before}`);
      else if (line.line > before + 1) report('lost', `lines before ${show(line)} are missing`);
    }
  }
}

/** The driver and the handlers read the same clock, so this needs no tolerance. */
function checkSilences({ pauses, guests }: Dealings, histories: Map<string, ServiceLine[]>, report: Report): void {
  for (const pause of pauses) {
    for (const line of histories.get(nameOf(pause)) ?? [])
      if (line.trueNow > pause.from && line.trueNow < pause.to)
        report('wrong', `${show(line)} ran while its key was paused, from ${pause.from} to ${pause.to}`);
  }
  for (const { key, erasedAt = Infinity } of guests) {
    for (const line of histories.get(nameOf({ actor: 'payment', key })) ?? [])
      if (line.trueNow > erasedAt) report('wrong', `${show(line)} ran after its key was erased, at ${erasedAt}`);
  }
}

/** Each run of attempts that is one longer than a limit allows, in the order of their starts. */
function* runsOf(
  lines: ServiceLine[],
): Generator<{ option: 'rateLimit' | 'jobRateLimit'; per: number; run: ServiceLine[] }> {
  const of = (service: Service): ServiceLine[] => lines.filter(({ actor }) => actor === service);
  const limited = [
    ...Array.from(historiesOf(of('mailer')).values(), (history) => ['rateLimit', KEY_RATE, history] as const),
    ['jobRateLimit', JOB_RATE, of('gateway')] as const,
  ];
  for (const [option, { max, per }, attempts] of limited) {
    attempts.sort((a, b) => a.now - b.now);
    for (let at = max; at < attempts.length; at++) yield { option, per, run: attempts.slice(at - max, at + 1) };
  }
}

/** Redis forgets the job-wide count with its data. A key's own count is restored with the key. */
function checkRates({ lines, losses }: ServiceResults, report: Report): void {
  for (const { option, per, run } of runsOf(lines)) {
    const [first, last] = [run[0]!, run.at(-1)!];
    if (last.now - first.now >= per - CLOCK_TOLERANCE_MS) continue;
    if (option === 'jobRateLimit' && losses.some(({ from, to }) => from <= last.trueNow && to >= first.trueNow))
      continue;
    const times = run.map(({ now }) => now - first.now).join(', ');
    report('wrong', `the ${option} is exceeded: attempts started ${times} ms after ${show(first)}`);
  }
}

function checkState(results: ServiceResults, histories: Map<string, ServiceLine[]>, report: Report): void {
  const { keys, remains } = results.state!;
  const stateAfter = (lines: number): unknown => ({ lines, troubles: new Map() });
  const expected = new Map(Array.from(histories, ([name, { length }]) => [name, stateAfter(length)]));
  for (const { key } of results.guests) expected.delete(nameOf({ actor: 'payment', key }));
  const held = new Map(keys.map(({ actor, key, ...state }) => [nameOf({ actor, key }), state]));
  for (const name of new Set([...expected.keys(), ...held.keys()])) {
    if (!isDeepStrictEqual(held.get(name), expected.get(name)))
      report('wrong', `${name} holds ${show(held.get(name))}, not ${show(expected.get(name))}`);
  }
  for (const remainder of remains) report('wrong', `an erased key has left ${show(remainder)}`);
  for (const [key, states] of results.watched) {
    const final = expected.get(nameOf({ actor: 'payment', key })) ?? stateAfter(0);
    if (!isDeepStrictEqual(states.at(-1), final))
      report('wrong', `the watcher of ${key} ends on ${show(states.at(-1))}, not ${show(final)}`);
  }
}

/** How often each thing has happened, going by the committed output and by what the client was told. */
export function countServices({ tasks, lines, sent, pauses, guests, watched }: ServiceResults): Coverage {
  const coverage: Coverage = {};
  for (const { id, failure } of lines) {
    if (!failure) continue;
    const subject = id.endsWith(timerId('')) ? 'timers' : 'messages';
    addTo(coverage, `${subject} compensated after ${failure.error === 'TimeoutError' ? 'a timeout' : 'an error'}`);
  }
  // The limit was used up, and the last task had been released no later than the first.
  const waves = new Map(tasks.map((task) => [taskId(task), Math.floor(task.serial / WAVE_SIZE)]));
  for (const { option, per, run } of runsOf(lines)) {
    const [first, last] = [run[0]!, run.at(-1)!];
    if (run.at(-2)!.now - first.now < per && (waves.get(last.id) ?? Infinity) <= (waves.get(first.id) ?? -Infinity))
      addTo(coverage, `attempts held by ${option}`);
  }
  addTo(coverage, 'pauses', pauses.filter(({ from, to }) => to > from).length);
  addTo(coverage, 'keys found full', sent.filter(({ outcome }) => outcome === 'refused').length);
  addTo(coverage, 'erasures', guests.filter(({ erasedAt }) => erasedAt !== undefined).length);
  for (const states of watched.values()) addTo(coverage, 'changes watched', states.length - 1);
  return coverage;
}
