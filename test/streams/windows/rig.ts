import { type Job, job, type KeyedStream, type StepStream, type WindowResult } from 'keyloom';
import { type TestJob, testJob } from 'keyloom/testing';
import { expect } from 'vitest';
import { byKey, collect, timed } from '../parts.js';

export interface Reading {
  key: string;
  time: number;
  value: number;
}

export const MODES = ['undisturbed', 'crashing', 'restarted after every step'] as const;
export type Mode = (typeof MODES)[number];

export type Windowing<V = unknown> = (readings: KeyedStream<Reading>) => StepStream<WindowResult<V>, Reading>;

/** A source whose watermark moves only when a test moves it. */
export function readings(app: Job, id = 'in'): KeyedStream<Reading> {
  return timed<Reading>(app, id, { outOfOrder: '100000d', unit: 'ms' }).keyBy(byKey);
}

export function windowJob(windowing: Windowing): Job {
  const app = job('windows', { keyGroups: 4 });
  const results = windowing(readings(app));
  collect(results);
  collect(results.late(), 'late');
  return app;
}

/** One window step under test. Each step returns the results that it caused, as `[start, end) timing value`. */
export class Rig {
  readonly run: TestJob;

  constructor(
    windowing: Windowing,
    private readonly mode: Mode = 'undisturbed',
  ) {
    this.run = testJob(windowJob(windowing), mode === 'crashing' ? { crashSeed: 7 } : {});
  }

  /** Adds a record of the key `k`. */
  add(time: number, value: unknown = 1): Promise<string[]> {
    return this.after(this.run.push('in', [{ key: 'k', time, value }]));
  }

  /** Adds a record for each time, with that time as its value. */
  async addEach(...times: number[]): Promise<string[]> {
    const results: string[] = [];
    for (const time of times) results.push(...(await this.add(time, time)));
    return results;
  }

  watermark(time: number): Promise<string[]> {
    return this.after(this.run.advanceWatermark('in', time));
  }

  wait(ms: number): Promise<string[]> {
    return this.after(this.run.advanceTime(ms));
  }

  /** Ends the input, after which nothing may be left in storage. */
  async end(): Promise<string[]> {
    const results = await this.after(this.run.end());
    expect(this.run.storedFields).toBe(0);
    return results;
  }

  get lateTimes(): number[] {
    return this.run.output<Reading>('late').map(({ time }) => time);
  }

  get errors(): string[] {
    return this.run.deadLetters().map(({ error }) => error.message);
  }

  private async after(step: Promise<void>): Promise<string[]> {
    await step;
    if (this.mode === 'restarted after every step') await this.run.restart();
    return this.run.takeOutput<WindowResult<unknown>>('out').map(({ start, end, timing, value }) => {
      const span = Number.isFinite(start) ? `[${start}, ${end}) ` : '';
      return `${span}${timing} ${JSON.stringify(value)}`;
    });
  }
}

export const valueOfReading = ({ value }: Reading): number => value;
export const values = (records: Reading[]): number[] => records.map(valueOfReading);
