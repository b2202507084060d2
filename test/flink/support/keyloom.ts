import { type Job, job, type Source } from 'keyloom';
import { type TestJob, testJob } from 'keyloom/testing';
import type { Answer, Case, Event, Family, Outputs, Value } from './family.js';

const unopened = (): never => {
  throw new Error('A test job opens no source and no sink.');
};

/** Adds a case to a job, and gives its outputs. Its sources have the ids `id('0')` and, if separate, `id('1')`. */
export function addCase(
  app: Job,
  family: Family,
  one: Case,
  source: Source<Event>,
  id: (name: string) => string,
): Outputs {
  const { outOfOrder } = one;
  const options = outOfOrder === undefined ? {} : { eventTime: { of: (event: Event) => event.time, outOfOrder } };
  const first = app.source(id('0'), source, options);
  const second = one.inputs === 'separate' ? app.source(id('1'), source, options) : first;
  const input = first.filter((event) => event.input === 0);
  return family.build(one.spec, { input, other: second.filter((event) => event.input === 1), id });
}

/** The records among a case's steps. */
export function recordsOf({ steps }: Case): Event[] {
  return steps.flatMap((step, id) => ('key' in step ? [{ id, input: 0 as const, ...step }] : []));
}

/** Whether a case can be read from one split at any speed, and must still give the same results. */
export function isReplayable(family: Family, one: Case): boolean {
  if (one.inputs === 'separate' || !one.steps.every((step) => 'key' in step)) return false;
  return family.timingFree?.(one.spec) ?? true;
}

export interface Manner {
  crashSeed?: number;
  /** Pushes all records as one batch, which only suits a replayable case. */
  atOnce?: boolean;
}

/** Keyloom's answer to a case, from the production engine in memory. */
export async function askKeyloom(family: Family, one: Case, { crashSeed, atOnce }: Manner = {}): Promise<Answer> {
  const app = job('case', { keyGroups: 2 });
  const outputs = addCase(app, family, one, { bounded: true, splits: unopened, open: unopened }, (name) => name);
  /** For each output, the step at which each of its records came out. */
  const steps = new Map<string, number[]>();
  for (const [name, stream] of Object.entries(outputs)) {
    stream.sink(`out-${name}`, { open: unopened });
    steps.set(name, []);
  }
  const running = testJob(app, { crashSeed });
  const collect = (step: number): void => {
    for (const [name, noted] of steps) noted.push(...running.takeOutput(`out-${name}`).map(() => step));
  };
  if (atOnce) await running.push('0', recordsOf(one));
  for (const at of atOnce ? [] : one.steps.keys()) {
    await play(running, one, at);
    collect(at);
  }
  await running.end();
  collect(one.steps.length);
  const answer: Answer = {};
  for (const [name, noted] of steps) {
    answer[name] = running
      .timedOutput<Value>(`out-${name}`)
      .map(({ record, time }, at) => [noted[at]!, time ?? null, record]);
  }
  checkAccounts(running, answer);
  return answer;
}

function play(running: TestJob, { steps, inputs }: Case, id: number): Promise<void> {
  const step = steps[id]!;
  const source = inputs === 'separate' ? String(step.input ?? 0) : '0';
  if ('clock' in step) return running.advanceTime(step.clock - running.now);
  if ('watermark' in step) return running.advanceWatermark(source, step.watermark);
  return running.push(source, [{ id, input: 0, ...step }]);
}

function checkAccounts(running: TestJob, answer: Answer): void {
  const [letter] = running.deadLetters();
  if (letter) throw new Error(`There is a dead letter: ${JSON.stringify(letter)}`);
  const late = Object.entries(answer).flatMap(([name, rows]) => (name.startsWith('late') ? rows : []));
  if (late.length !== running.lateRecords)
    throw new Error(`${running.lateRecords} records were counted as late, but the late streams have ${late.length}.`);
}
