import { randomBytes } from 'node:crypto';
import { counted, messageOf } from '../../base/describe.js';
import type { Logger } from '../../base/log/log.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';

/** One property of a connector. Hand `name` and `run` to any test runner. */
export interface ConformanceCheck {
  /** What it checks, to serve as the test's title. */
  readonly name: string;
  /** Rejects with the reason if the connector lacks the property. */
  run(): Promise<void>;
}

interface Closable {
  close(): Promise<void>;
}

/** A reader or writer that a trial has opened. */
export interface Opened<C> {
  readonly connector: C;
  /** Aborts the signal and then closes, as a worker does. */
  close(): Promise<void>;
}

/** A call that did not end in time. */
export class Overdue extends Error {}

const silent: Logger = { info() {}, warn() {}, error() {} };

/** One run of one check: a job of its own, a deadline for every call, and nothing left open. */
export class Trial {
  readonly job = `conformance-${randomBytes(6).toString('hex')}`;
  readonly instance = randomBytes(8).toString('hex');
  private readonly ended = new AbortController();
  private readonly closers: (() => Promise<void>)[] = [];

  constructor(readonly timeoutMs: number) {}

  context(id: string, signal: AbortSignal = this.ended.signal) {
    return { job: this.job, id, instance: this.instance, discovered: false, signal, log: silent };
  }

  async within<R>(what: string, work: R | Promise<R>, limitMs = this.timeoutMs): Promise<R> {
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new Overdue(`${what} did not end within ${limitMs} ms.`)), limitMs);
    });
    try {
      return await Promise.race([work, late]);
    } finally {
      clearTimeout(timer);
    }
  }

  async open<C extends Closable>(open: (signal: AbortSignal) => Promise<C>): Promise<Opened<C>> {
    const controller = new AbortController();
    const opening = open(controller.signal);
    let closing: Promise<void> | undefined;
    const close = (): Promise<void> => {
      controller.abort();
      closing ??= this.within(
        'close()',
        opening.then((connector) => connector.close()),
      );
      return closing;
    };
    this.closers.push(close);
    return { connector: await this.within('open()', opening), close };
  }

  async end(): Promise<void> {
    this.ended.abort();
    const failed = (await Promise.allSettled(this.closers.map((close) => close()))).find(
      (outcome) => outcome.status === 'rejected',
    );
    if (failed) throw new Error(`close() failed: ${messageOf(failed.reason)}`, { cause: failed.reason });
  }
}

/** Gives each of `bodies` a fresh subject and a trial of its own. */
export function checksOf<Subject extends { tearDown?(): unknown }>(
  fixture: { setUp(): Subject | Promise<Subject>; timeout?: Duration },
  bodies: Record<string, (subject: Subject, trial: Trial) => Promise<void>>,
): ConformanceCheck[] {
  const timeoutMs = positiveMs(fixture.timeout ?? '20s', "The fixture's timeout");
  return Object.entries(bodies).map(([name, body]) => ({
    name,
    async run() {
      const subject = await fixture.setUp();
      const trial = new Trial(timeoutMs);
      // The first failure is the cause; trouble in cleaning up after it would only hide it.
      const failures: unknown[] = [];
      for (const phase of [() => body(subject, trial), () => trial.end(), async () => subject.tearDown?.()]) {
        await phase().catch((error: unknown) => failures.push(error));
      }
      if (failures.length > 0) throw failures[0];
    },
  }));
}

export function must(condition: unknown, complaint: string): asserts condition {
  if (!condition) throw new Error(complaint);
}

/** `count` whole numbers, counting up from `first`. */
export function numbers(first: number, count: number): number[] {
  return Array.from({ length: count }, (_, index) => first + index);
}

export function ascending(values: readonly number[]): number[] {
  return values.toSorted((a, b) => a - b);
}

export function mustMatch(actual: readonly number[], expected: readonly number[], what: string): void {
  if (actual.length === expected.length && actual.every((value, index) => value === expected[index])) return;
  const wanted = new Set(expected);
  const seen = new Set<number>();
  const doubled = actual.filter((value) => seen.size === seen.add(value).size);
  const kinds = {
    missing: expected.filter((value) => !seen.has(value)),
    doubled,
    unexpected: actual.filter((value) => !wanted.has(value)),
  };
  const faults = Object.entries(kinds)
    .filter(([, values]) => values.length > 0)
    .map(([kind, values]) => `${counted(values.length, 'record')} ${kind}, starting with number ${values[0]}`);
  throw new Error(`${what}: ${faults.join('; ') || 'the records are out of order'}.`);
}
