import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { messageOf, show } from '../../base/describe.js';
import { decode, encode } from '../../base/encoding/codec.js';
import { Copier } from '../../base/encoding/storable.js';
import { checkFunction, checkOptions, wholeNumber } from '../../base/settings.js';
import type { Duration } from '../../base/time/duration.js';
import type { Source, SourceBatch, SplitReader } from '../../streams/source.js';
import {
  ascending,
  type ConformanceCheck,
  checksOf,
  must,
  mustMatch,
  numbers,
  type Opened,
  type Trial,
} from './check.js';

/** Tells `sourceConformance` how to try out a source. */
export interface SourceFixture<T> {
  /** Makes new, empty input. Called once for each check. */
  setUp(): SourceSubject<T> | Promise<SourceSubject<T>>;
  /** How many records to start with. Choose enough for several batches. The default is 2,500. */
  records?: number;
  /** How long any one call of the source may take. The default is 20 s. */
  timeout?: Duration;
}

/** Input that a check fills and then reads. */
export interface SourceSubject<T> {
  /**
   * Adds one record for each number, in this order, spread over splits in any way. It is called before `source`,
   * and again later if the source is unbounded.
   */
  add(numbers: number[]): unknown;
  /** A new source that reads this input from its start, as another worker would make it. */
  source(): Source<T>;
  /** The number that a record was added for. */
  numberOf(record: T): number;
  /** Runs after the check, whether it passed or not. It may be async. */
  tearDown?(): unknown;
}

interface ReadBatch {
  numbers: number[];
  /** The batch's position, after being encoded and decoded. */
  position: unknown;
}

// The interface asks for half a second; the rest is room for a busy machine.
const QUIET_READ_MS = 5000;

/** The checks that a source must pass for a job to read it exactly once. They need no particular test runner. */
export function sourceConformance<T>(fixture: SourceFixture<T>): ConformanceCheck[] {
  checkOptions(fixture, 'sourceConformance', ['setUp', 'records', 'timeout']);
  checkFunction(fixture.setUp, "The fixture's setUp");
  const count = wholeNumber(fixture.records ?? 2500, "The fixture's records", 1);
  const filled = (body: (input: Input<T>) => Promise<void>) => async (subject: SourceSubject<T>, trial: Trial) => {
    const input = new Input(subject, trial);
    await input.add(count);
    await body(input);
  };

  return checksOf(fixture, {
    'names the same splits on every worker': filled(async (input) => {
      const [first, second] = [await input.splits(), await input.splits()];
      must(first.length > 0, 'splits() named no split, although there is input.');
      must(new Set(first).size === first.length, `splits() named a split twice: ${show(first)}.`);
      must(isDeepStrictEqual(first, second), `splits() gave ${show(first)} and then ${show(second)}.`);
    }),

    'gives every record once, and in order within its split': filled(async (input) => {
      for (const [split, batches] of await input.readAll()) {
        mustMatch(numbersIn(batches), ascending(numbersIn(batches)), `Reading split ${show(split)}`);
      }
    }),

    'gives exactly the rest when reopened at any stored position': filled(async (input) => {
      for (const [split, batches] of await input.readAll()) {
        // Newest first, since a restore takes a split back to a position older than the one it has reached.
        for (let done = batches.length; done >= 0; done--) {
          const position = batches[done - 1]?.position;
          const rest = numbersIn(await input.readFrom(split, position));
          mustMatch(rest, numbersIn(batches.slice(done)), `Reopening split ${show(split)} at ${show(position)}`);
        }
      }
    }),

    'keeps whatever follows a checkpointed position': filled(async (input) => {
      for (const split of await input.splits()) {
        const reader = await input.open(split, undefined);
        const batches = await input.drain(reader);
        const done = Math.ceil(batches.length / 2);
        const position = batches[done - 1]?.position;
        if (done > 0) {
          const report = () => input.trial.within('checkpointed()', reader.connector.checkpointed?.(position));
          await Promise.all([report(), input.bounded || input.read(reader)]);
          await report();
        }
        await reader.close();
        const rest = numbersIn(await input.readFrom(split, position));
        mustMatch(rest, numbersIn(batches.slice(done)), `Reopening split ${show(split)} after checkpointed()`);
      }
    }),

    'ends if it is bounded, and otherwise reports that it has caught up and goes on': filled(async (input) => {
      const readers = new Map<string, Opened<SplitReader<T>>>();
      const seen: number[] = [];
      const catchUp = async (): Promise<void> => {
        for (const split of await input.splits()) {
          if (!readers.has(split)) readers.set(split, await input.open(split, undefined));
          seen.push(...numbersIn(await input.drain(readers.get(split)!)));
        }
      };
      await catchUp();
      mustMatch(ascending(seen), input.added, 'Reading to the end');
      if (input.bounded) return;

      for (const reader of readers.values()) {
        const limitMs = Math.min(QUIET_READ_MS, input.trial.timeoutMs);
        const batch = await input.trial.within('read() of a quiet split', reader.connector.read(), limitMs);
        must(batch?.caughtUp && batch.records.length === 0, 'A quiet split must give empty batches with caughtUp.');
      }
      await input.add(10);
      const deadline = Date.now() + input.trial.timeoutMs;
      while (seen.length < input.added.length && Date.now() < deadline) {
        await sleep(10);
        await catchUp();
      }
      mustMatch(ascending(seen), input.added, 'Reading records that were added later');
    }),

    'can be closed during a read, and loses nothing by it': filled(async (input) => {
      const interrupt = async (reader: Opened<SplitReader<T>>): Promise<void> => {
        const pending = reader.connector.read().catch(() => undefined);
        await reader.close();
        await input.trial.within('A read() that was pending at close()', pending);
      };
      for (const split of await input.splits()) {
        await interrupt(await input.open(split, undefined));
        if (input.bounded) continue;
        const waiting = await input.open(split, undefined);
        await input.drain(waiting);
        await interrupt(waiting);
      }
      await input.readAll();
    }),
  });
}

const numbersIn = (batches: ReadBatch[]): number[] => batches.flatMap((batch) => batch.numbers);

/** Reads a subject the way workers do: each opening through a new source, each position through storage. */
class Input<T> {
  readonly added: number[] = [];
  bounded = false;

  constructor(
    private readonly subject: SourceSubject<T>,
    readonly trial: Trial,
  ) {}

  async add(count: number): Promise<void> {
    const more = numbers(this.added.length, count);
    await this.subject.add(more);
    for (const number of more) this.added.push(number);
  }

  async splits(): Promise<string[]> {
    const source = this.subject.source();
    this.bounded = source.bounded;
    return (await this.trial.within('splits()', source.splits(this.trial.context('in')))).toSorted();
  }

  open(split: string, position: unknown): Promise<Opened<SplitReader<T>>> {
    return this.trial.open((signal) => this.subject.source().open(split, position, this.trial.context('in', signal)));
  }

  async read(reader: Opened<SplitReader<T>>): Promise<SourceBatch<T> | undefined> {
    const batch = await this.trial.within('read()', reader.connector.read());
    must(batch || this.bounded, 'read() returned undefined, although the source is not bounded.');
    const rejected = batch?.rejected?.[0];
    must(!rejected, `The source rejected good input at ${rejected?.place}: ${messageOf(rejected?.error)}`);
    return batch;
  }

  /** Reads to the end of a bounded split, or until an unbounded one has caught up. */
  async drain(reader: Opened<SplitReader<T>>): Promise<ReadBatch[]> {
    const batches: ReadBatch[] = [];
    const originals: unknown[] = [];
    const deadline = () => Date.now() + this.trial.timeoutMs;
    let giveUpAt = deadline();
    let count = 0;
    for (let batch = await this.read(reader); batch; batch = await this.read(reader)) {
      batches.push({
        numbers: batch.records.map((record) => this.subject.numberOf(record)),
        position: stored(batch.position),
      });
      originals.push(batch.position);
      if (batch.caughtUp && !this.bounded) break;
      count += batch.records.length;
      must(count <= this.added.length, `A split gave ${count} records, but only ${this.added.length} were added.`);
      if (batch.records.length > 0) giveUpAt = deadline();
      must(Date.now() < giveUpAt, `A split with nothing unread never ${this.bounded ? 'ended' : 'set caughtUp'}.`);
    }
    must(
      batches.every((batch, index) => isDeepStrictEqual(batch.position, originals[index])),
      'A later read() changed a position that had been returned already.',
    );
    return batches;
  }

  async readFrom(split: string, position: unknown): Promise<ReadBatch[]> {
    const reader = await this.open(split, position);
    const batches = await this.drain(reader);
    await reader.close();
    return batches;
  }

  async readAll(): Promise<Map<string, ReadBatch[]>> {
    const batches = new Map<string, ReadBatch[]>();
    for (const split of await this.splits()) batches.set(split, await this.readFrom(split, undefined));
    mustMatch(ascending(numbersIn([...batches.values()].flat())), this.added, 'Reading every split from its start');
    return batches;
  }
}

function stored(position: unknown): unknown {
  must(position !== undefined, 'A batch has no position.');
  let copy: unknown;
  try {
    copy = decode(encode(new Copier().copy(position, 'It')));
  } catch (error) {
    throw new Error(`The position ${show(position)} cannot be stored: ${messageOf(error)}`, { cause: error });
  }
  must(isDeepStrictEqual(copy, position), `The position ${show(position)} comes back from storage as ${show(copy)}.`);
  return copy;
}
