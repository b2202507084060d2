import { consoleSink, type EventTimeOptions, fileSource, type Job, type Stream } from 'keyloom';
import type { TestJob } from 'keyloom/testing';

export interface Event {
  key: string;
  time: number;
}

export const at = (key: string, time: number): Event => ({ key, time });
export const byKey = ({ key }: { key: string }): string => key;

/** A source for `testJob`, which never opens it. */
export function untimed<T>(app: Job, id = 'in'): Stream<T> {
  return app.source(id, fileSource<T>('unopened.jsonl'));
}

export function timed<T extends Event = Event>(
  app: Job,
  id = 'in',
  options: Partial<EventTimeOptions<T>> = {},
): Stream<T> {
  return app.source(id, fileSource<T>('unopened.jsonl'), { eventTime: { of: ({ time }) => time, ...options } });
}

export function collect<T>(stream: Stream<T>, id = 'out'): void {
  stream.sink(id, consoleSink());
}

/** The windows that have come out since the last look, as sorted text. */
export function newWindows(run: TestJob, sink = 'out'): string[] {
  return run
    .takeOutput<{ key: string; start: number; end: number; value: unknown }>(sink)
    .map(({ key, start, end, value }) => `${key} [${start}, ${end}) ${value}`)
    .sort();
}

/** Calls that stay pending until the test answers them. */
export class Gates<T> {
  readonly pending = new Map<string, { resolve(value: T): void; reject(error: Error): void }>();

  wait(name: string): Promise<T> {
    return new Promise((resolve, reject) => this.pending.set(name, { resolve, reject }));
  }

  open(name: string, value: T): void {
    this.pending.get(name)!.resolve(value);
    this.pending.delete(name);
  }
}
