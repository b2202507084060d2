import { type EventTimeOptions, job, type MatchOptions, type Pattern, pattern } from 'keyloom';
import { type TestJob, testJob } from 'keyloom/testing';
import { expect } from 'vitest';

/** A record such as `b2`, whose kind is its first letter. */
export interface Letter {
  name: string;
  time: number;
  key?: string;
  notes?: string[];
}

export const letters = pattern<Letter>();

export const is =
  (...kinds: string[]) =>
  ({ name }: Letter): boolean =>
    kinds.includes(name[0]!);

export const unopened = (): never => {
  throw new Error('A test job opens no source and no sink.');
};

/** Reads `'a b1 b2@9'`: each record is 1 ms after the one before, unless it gives its time. */
export function parse(text: string): Letter[] {
  let time = 0;
  return text.split(' ').map((word) => {
    const [name, at] = word.split('@');
    time = at === undefined ? time + 1 : Number(at);
    return { name: name!, time };
  });
}

export interface Setting<M> extends MatchOptions<M> {
  /** Adds the sink `timed-out`, beside `matches` and `late`. */
  timedOut?: boolean;
  eventTime?: Partial<EventTimeOptions<Letter>> | 'ingestion';
}

/** A job with the source `in` and the pattern `find`. */
export function jobOf<M>(sought: Pattern<Letter, M>, { timedOut, eventTime, ...options }: Setting<M> = {}) {
  const app = job('letters', { keyGroups: 2 });
  const found = app
    .source<Letter>(
      'in',
      { bounded: true, splits: unopened, open: unopened },
      { eventTime: eventTime === 'ingestion' ? eventTime : { of: ({ time }) => time, unit: 'ms', ...eventTime } },
    )
    .keyBy(({ key = 'k' }) => key)
    .match('find', sought, options);
  found.sink('matches', { open: unopened });
  found.late().sink('late', { open: unopened });
  if (timedOut) found.timedOut().sink('timed-out', { open: unopened });
  return app;
}

/** A match as `'a b1 b2'`. */
export function spell(match: unknown): string {
  return Object.values(match as Record<string, Letter | Letter[]>)
    .flat()
    .map(({ name }) => name)
    .join(' ');
}

/** An output as `'a b1 b2 @3'`, with the event time of each match. */
export function spellTimed(running: TestJob, sink: string): string[] {
  return running.timedOutput(sink).map(({ record, time }) => `${spell(record)} @${time}`);
}

/**
 * Runs the records to the end of input in four ways, which must all give the same output and dead letters and leave
 * nothing stored: as one batch, one by one, with a restart after each, and in crash mode.
 */
export async function run<M>(sought: Pattern<Letter, M>, text: string, setting: Setting<M> = {}): Promise<TestJob> {
  const records = parse(text);
  const runs: TestJob[] = [];
  for (const manner of ['batch', 'singly', 'restarts', 'crashes']) {
    const running = testJob(jobOf(sought, setting), manner === 'crashes' ? { crashSeed: 7 } : {});
    for (const batch of manner === 'batch' ? [records] : records.map((record) => [record])) {
      await running.push('in', batch);
      if (manner === 'restarts') await running.restart();
    }
    await running.end();
    expect(running.storedFields, manner).toBe(0);
    runs.push(running);
  }
  const sinks = ['matches', 'late', ...(setting.timedOut ? ['timed-out'] : [])];
  const [first, ...others] = runs.map((running) => ({
    outputs: sinks.map((sink) => running.timedOutput(sink)),
    deadLetters: running.deadLetters().map(({ value, error }) => [value, error.message]),
  }));
  for (const other of others) expect(other).toEqual(first);
  return runs[0]!;
}

/** The matches of a run that must have no dead letters. */
export async function matches<M>(sought: Pattern<Letter, M>, text: string, setting?: Setting<M>): Promise<string[]> {
  const running = await run(sought, text, setting);
  expect(running.deadLetters()).toEqual([]);
  return running.output('matches').map(spell);
}
