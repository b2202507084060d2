import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { checkFunction, checkOptions } from '../../base/settings.js';
import type { Duration } from '../../base/time/duration.js';
import type { Sink, SinkChunk, SinkContext, SinkWriter } from '../../streams/sink.js';
import {
  ascending,
  type ConformanceCheck,
  checksOf,
  must,
  mustMatch,
  numbers,
  type Opened,
  Overdue,
  type Trial,
} from './check.js';

/** Tells `sinkConformance` how to try out a sink. */
export interface SinkFixture<T> {
  /** What the sink claims. An at-least-once sink need not be atomic, store positions or fence older writers. */
  guarantee: 'exactly-once' | 'at-least-once';
  /** Makes a new, empty destination. Called once for each check. */
  setUp(): SinkSubject<T> | Promise<SinkSubject<T>>;
  /** A record that the sink can never write, if there is one. It must be passed to `reject`. */
  unwritable?: T;
  /** False for a destination that has no order. The default is true. */
  ordered?: boolean;
  /** How long any one call of the sink may take. The default is 20 s. */
  timeout?: Duration;
}

/** A destination that a check writes to and then looks at. */
export interface SinkSubject<T> {
  /** A new sink for this destination, as another worker would make it. */
  sink(): Sink<T>;
  /** The record that stands for a number. */
  record(number: number): T;
  /** The numbers of all records that a reader of the destination sees now, each lane's in the order written. */
  visible(): number[] | Promise<number[]>;
  /** Runs after the check, whether it passed or not. It may be async. */
  tearDown?(): unknown;
}

type Writer<T> = Opened<SinkWriter<T>>;
type Lane = Partial<Pick<SinkContext, 'job' | 'id' | 'lane'>>;
/** Numbers to write as one chunk, or something to do between two chunks. */
type Piece = number[] | (() => Promise<void>);

/** Stands for the fixture's unwritable record. */
const UNWRITABLE = -1;
/** Enough records that a sink which buffers has sent some of them on. */
const manyChunks = (first: number): number[][] => numbers(0, 3).map((chunk) => numbers(first + chunk * 1000, 1000));

/** The checks that a sink must pass to give the guarantee it claims. They need no particular test runner. */
export function sinkConformance<T>(fixture: SinkFixture<T>): ConformanceCheck[] {
  checkOptions(fixture, 'sinkConformance', ['guarantee', 'setUp', 'unwritable', 'ordered', 'timeout']);
  checkFunction(fixture.setUp, "The fixture's setUp");
  const exact = fixture.guarantee === 'exactly-once';
  if (!exact && fixture.guarantee !== 'at-least-once') {
    throw new SetupError(
      `The fixture's guarantee is ${show(fixture.guarantee)}, but it must be 'exactly-once' or 'at-least-once'.`,
    );
  }
  const on = (body: (output: Output<T>) => Promise<void>) => (subject: SinkSubject<T>, trial: Trial) =>
    body(new Output(fixture, subject, trial));

  const forAll = {
    'writes every record, in order': on(async (output) => {
      const writer = await output.open();
      await output.write(writer, [[0], [1, 2]]);
      await output.write(writer, manyChunks(3));
      await writer.close();
      await output.write(await output.open(), [[3003]]);
      await output.mustShow([numbers(0, 3004)], 'After three batches');
    }),

    'reports the position of the last batch when reopened': on(async (output) => {
      const first = await output.reopenAt(undefined, 'Before any write');
      await output.write(first, [[0]]);
      const longest = await output.write(first, [[1]], `${'Z9-'.repeat(33)}z`);
      await first.close();
      const second = await output.reopenAt(longest, 'After two batches');
      // A batch whose records were all rejected is as empty as this one.
      const empty = await output.write(second, []);
      await second.close();
      await output.reopenAt(empty, 'After an empty batch');
    }),

    [exact ? 'leaves no trace of a batch that fails midway' : 'does not count a batch that fails midway as written']:
      on(async (output) => {
        const writer = await output.open();
        const position = await output.write(writer, [[0]]);
        const failing = output.write(writer, [...manyChunks(1), () => Promise.reject(new Error('The log is gone.'))]);
        must(await output.fails(failing), 'write() resolved, although its chunks threw an error.');
        await writer.close();
        const next = await output.reopenAt(position, 'After a failed batch');
        if (exact) await output.mustShow([[0]], 'After a failed batch');
        await output.write(next, manyChunks(1));
        await output.mustShow([numbers(0, 3001)], 'After a failed batch was written again');
      }),

    'keeps lanes, sink ids and jobs apart': on(async (output) => {
      const lanes: Lane[] = [{}, { lane: 1 }, { id: 'other' }, { job: `${output.trial.job}-other` }];
      const writers: Writer<T>[] = [];
      for (const [index, lane] of lanes.entries()) {
        writers.push(await output.reopenAt(undefined, `Before any write to ${show(lane)}`, lane));
        await output.write(writers[index]!, [[index * 10]]);
      }
      const positions = await Promise.all(
        writers.map((writer, index) => output.write(writer, [[index * 10 + 1], [index * 10 + 2]])),
      );
      for (const [index, lane] of lanes.entries()) {
        await writers[index]!.close();
        await output.reopenAt(positions[index], `After writes to ${show(lane)} and others`, lane);
      }
      await output.mustShow(
        lanes.map((_, index) => numbers(index * 10, 3)),
        'After writes to four lanes',
      );
    }),

    'is not disturbed by check()': on(async (output) => {
      await output.check();
      const writer = await output.open();
      await output.write(writer, [[0], () => output.check(), [1]]);
      await output.write(writer, [[2]]);
      await output.mustShow([[0, 1, 2]], 'After check() ran during a write');
    }),
  };

  const forUnwritable = {
    'rejects a record that it can never write, and writes the others': on(async (output) => {
      await output.write(await output.open(), [[0, UNWRITABLE, 1]]);
      must(output.rejections === 1, `reject() was called ${output.rejections} times for one unwritable record.`);
      await output.mustShow([[0, 1]], 'After a batch with an unwritable record');
    }),
  };

  const forExactlyOnce = {
    'refuses an older writer once a newer one is open': on(async (output) => {
      const older = await output.open();
      const position = await output.write(older, [[0]]);
      const newer = await output.reopenAt(position, 'While an older writer is open');
      must(await output.fails(output.write(older, [[100]])), 'An older writer could write after a newer one opened.');
      await older.close();
      const last = await output.write(newer, [[1]]);
      await output.mustShow([[0, 1]], 'After an older writer was refused');
      await output.reopenAt(last, 'After an older writer was refused');
    }),

    'takes over from a writer that stalls in the middle of a batch': on(async (output) => {
      const older = await output.open();
      const position = await output.write(older, [[0]]);
      let takeover: Promise<Writer<T>> | undefined;
      const takeOver = async (): Promise<Writer<T>> => {
        const newer = await output.reopenAt(position, 'While an older writer is stalled');
        await output.mustShow([[0]], 'While an older writer is stalled');
        await output.write(newer, [[1]]);
        return newer;
      };
      const stall = async (): Promise<void> => {
        takeover = takeOver();
        await takeover;
      };
      const refused = await output.fails(output.write(older, [...manyChunks(100), stall, [99]]));
      must(takeover, 'write() ended before it had read its chunks.');
      const newer = await takeover;
      must(refused, 'A stalled writer could finish its batch after a newer one opened.');
      await older.close();
      const last = await output.write(newer, [[2]]);
      await output.mustShow([[0, 1, 2]], 'After the stalled writer went on');
      await output.reopenAt(last, 'After the stalled writer went on');
    }),
  };

  return checksOf(fixture, {
    ...forAll,
    ...('unwritable' in fixture ? forUnwritable : {}),
    ...(exact ? forExactlyOnce : {}),
  });
}

/** Writes to a subject the way workers do, and checks what becomes visible. */
class Output<T> {
  rejections = 0;
  private readonly exact: boolean;

  constructor(
    private readonly fixture: SinkFixture<T>,
    private readonly subject: SinkSubject<T>,
    readonly trial: Trial,
  ) {
    this.exact = fixture.guarantee === 'exactly-once';
  }

  async check(): Promise<void> {
    await this.trial.within('check()', this.subject.sink().check?.({ ...this.trial.context('out'), lane: 0 }));
  }

  open(lane: Lane = {}): Promise<Writer<T>> {
    return this.trial.open((signal) =>
      this.subject.sink().open({ ...this.trial.context('out', signal), lane: 0, ...lane }),
    );
  }

  async reopenAt(expected: string | undefined, when: string, lane?: Lane): Promise<Writer<T>> {
    const writer = await this.open(lane);
    const { position } = writer.connector;
    must(
      position === expected || (!this.exact && position === undefined),
      `${when}, the position is ${show(position)} instead of ${show(expected)}.`,
    );
    return writer;
  }

  /** Positions are random by default, since a sink may not read an order into them. */
  async write(writer: Writer<T>, pieces: Piece[], position = randomBytes(8).toString('hex')): Promise<string> {
    const { fixture, subject, trial } = this;
    async function* chunks(): AsyncGenerator<SinkChunk<T>> {
      for (const piece of pieces) {
        if (typeof piece === 'function') await piece();
        else {
          yield {
            records: piece.map((number) => (number === UNWRITABLE ? fixture.unwritable! : subject.record(number))),
            times: piece.map(() => undefined),
            idOf: (index) => `${trial.instance}-${piece[index]}`,
          };
        }
      }
    }
    const wrongly: unknown[] = [];
    const reject = (record: T, error: unknown): void => {
      if ('unwritable' in fixture && Object.is(record, fixture.unwritable)) this.rejections++;
      else wrongly.push(error);
    };
    const writing = writer.connector.write({ chunks: chunks(), position, reject });
    // The deadline is for the sink, so what happens between chunks gets time of its own.
    const limitMs = trial.timeoutMs * (pieces.some((piece) => typeof piece === 'function') ? 5 : 1);
    await trial.within('write()', writing, limitMs);
    must(wrongly.length === 0, `The sink rejected a good record: ${messageOf(wrongly[0])}`);
    return position;
  }

  /** Whether the write was refused. A write that times out was not, and fails the check. */
  fails(writing: Promise<unknown>): Promise<boolean> {
    return writing.then(
      () => false,
      (error: unknown) => (error instanceof Overdue ? Promise.reject(error) : true),
    );
  }

  /** Waits until everything in `lanes` is visible, and then demands that nothing else is. */
  async mustShow(lanes: number[][], when: string): Promise<void> {
    const expected = lanes.flat();
    const deadline = Date.now() + this.trial.timeoutMs;
    let visible = await this.subject.visible();
    while (new Set(visible).size < expected.length && Date.now() < deadline) {
      await sleep(20);
      visible = await this.subject.visible();
    }
    if (!this.exact) visible = [...new Set(visible)];
    mustMatch(ascending(visible), ascending(expected), when);
    if (this.fixture.ordered === false) return;
    for (const lane of lanes) {
      const members = new Set(lane);
      mustMatch(
        visible.filter((number) => members.has(number)),
        lane,
        when,
      );
    }
  }
}
