import { setImmediate } from 'node:timers/promises';
import type { WatchedWork } from '../../base/crash-watch.js';
import { suspectToText } from '../../storage/redis/crash-notes.js';
import type { SinkBatch, SinkChunk } from '../../streams/sink.js';
import type { SessionWatch } from './session-watch.js';
import { inSpan, notifyOwner, type Span } from './tracer.js';

/** For each session: the suspects whose trial did not crash the worker. */
const PASSED_TRIAL = new WeakMap<SessionWatch, Set<string>>();

/**
 * Runs one write of a sink under the crash watch. Once a worker has crashed in this write, the sink gets the batch one
 * record at a time, so that the next report names a record. That record may not be the cause: a sink that buffers
 * records crashes at whichever fills its buffer. So the record gets a _trial_: a write of it alone, which is then
 * aborted. The record is rejected only if the trial crashes too.
 */
export function watchedWrite(
  watch: SessionWatch,
  work: WatchedWork,
  batch: SinkBatch<unknown>,
  write: (batch: SinkBatch<unknown>) => Promise<void>,
): Promise<void> {
  const span = new WriteSpan(watch, work);
  if (!watch.history.hasCrashIn(work.name)) return inSpan(span, () => write(batch));
  const passedTrial = PASSED_TRIAL.get(watch) ?? new Set();
  PASSED_TRIAL.set(watch, passedTrial);
  const onTrial = watch.history
    .crashedCallsIn(work.name)
    .find((record) => record > 0 && !span.hasFailedTrial(record) && !passedTrial.has(span.suspectAt(record)));
  const chunks = onTrial ? trial(batch, span, onTrial, passedTrial) : oneByOne(batch, span);
  return inSpan(span, () => write({ position: batch.position, reject: batch.reject, chunks }));
}

/** The span of a sink's write. Its suspect changes to the record that the sink was last handed. */
class WriteSpan implements Span {
  readonly whole = this;
  suspect: string;

  constructor(
    readonly owner: SessionWatch,
    readonly work: WatchedWork,
  ) {
    this.suspect = this.suspectAt(0);
  }

  /** Records are numbered from 1. The trial of record n is -n, and 0 is the write as a whole. */
  suspectAt(record: number): string {
    return suspectToText({ step: this.work.step, name: this.work.name, call: record });
  }

  hasFailedTrial(record: number): boolean {
    return this.owner.history.deathsNaming(this.suspectAt(-record)).length > 0;
  }

  moveTo(record: number): void {
    this.suspect = this.suspectAt(record);
    this.owner.pulse();
    notifyOwner();
  }

  next(): Span {
    return this;
  }
}

/** Yields each record as a chunk of its own, and rejects those whose trial has crashed a worker. */
async function* oneByOne(batch: SinkBatch<unknown>, span: WriteSpan): AsyncGenerator<SinkChunk<unknown>> {
  let number = 0;
  for await (const chunk of singlesOf(batch)) {
    if (!span.hasFailedTrial(++number)) yield* handOver(chunk, span, number);
    else
      await batch.reject(
        chunk.records[0],
        span.owner.verdictFor(
          span.work.task,
          [-number, number].map((call) => span.suspectAt(call)),
        ),
      );
  }
}

/** Yields only the record with this number. It then throws, so that the write fails and is tried again in full. */
async function* trial(
  batch: SinkBatch<unknown>,
  span: WriteSpan,
  record: number,
  passedTrial: Set<string>,
): AsyncGenerator<SinkChunk<unknown>> {
  let number = 0;
  try {
    for await (const chunk of singlesOf(batch)) {
      if (++number < record) continue;
      yield* handOver(chunk, span, -record);
      break;
    }
  } finally {
    passedTrial.add(span.suspectAt(record));
  }
  throw new Error('The write was only a trial of a record that was suspected of crashing workers.');
}

async function* handOver(chunk: SinkChunk<unknown>, span: WriteSpan, call: number): AsyncGenerator<SinkChunk<unknown>> {
  span.moveTo(call);
  yield chunk;
  // An unhandled rejection ends the process only once the event loop turns, so keep this record as the suspect until
  // then.
  await setImmediate();
  span.moveTo(0);
}

async function* singlesOf({ chunks }: SinkBatch<unknown>): AsyncGenerator<SinkChunk<unknown>> {
  for await (const { records, times, idOf, headersOf } of chunks) {
    for (const [at, record] of records.entries())
      yield { records: [record], times: [times[at]], idOf: () => idOf(at), headersOf: () => headersOf?.(at) };
  }
}
