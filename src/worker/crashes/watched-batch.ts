import { setImmediate } from 'node:timers/promises';
import type { WatchedWork } from '../../base/crash-watch.js';
import { suspectToText } from '../../storage/redis/crash-notes.js';
import type { SinkBatch, SinkChunk } from '../../streams/sink.js';
import type { SessionWatch } from './session-watch.js';
import { inSpan, reenter, type Span } from './tracer.js';

/** For each session: the suspects that have had their trial and crashed nothing. */
const ACQUITTED = new WeakMap<SessionWatch, Set<string>>();

/**
 * Watches one write of a sink. Once a worker has crashed in it, the batch is handed over one record at a time. The record
 * at which a worker then crashes may be innocent: a sink that gathers records crashes at whichever fills its buffer. So
 * it gets a trial, a write of it alone that is broken off, and is rejected only if that crashes too.
 */
export function watchedWrite(
  watch: SessionWatch,
  work: WatchedWork,
  batch: SinkBatch<unknown>,
  write: (batch: SinkBatch<unknown>) => Promise<void>,
): Promise<void> {
  const span = new WriteSpan(watch, work);
  if (!watch.evidence.accuses(work.name)) return inSpan(span, () => write(batch));
  const acquitted = ACQUITTED.get(watch) ?? new Set();
  ACQUITTED.set(watch, acquitted);
  const onTrial = watch.evidence
    .callsAccusedIn(work.name)
    .find((record) => record > 0 && !span.hasFailedTrial(record) && !acquitted.has(span.suspectAt(record)));
  const chunks = onTrial ? trial(batch, span, onTrial, acquitted) : oneByOne(batch, span);
  return inSpan(span, () => write({ position: batch.position, reject: batch.reject, chunks }));
}

class WriteSpan implements Span {
  readonly whole = this;
  suspect: string;

  constructor(
    readonly owner: SessionWatch,
    readonly work: WatchedWork,
  ) {
    this.suspect = this.suspectAt(0);
  }

  /** Records are numbered from 1, and in their trial by the negative of that. */
  suspectAt(record: number): string {
    return suspectToText({ step: this.work.step, name: this.work.name, call: record });
  }

  hasFailedTrial(record: number): boolean {
    return this.owner.evidence.against(this.suspectAt(-record)).length > 0;
  }

  moveTo(record: number): void {
    this.suspect = this.suspectAt(record);
    this.owner.pulse();
    reenter();
  }

  next(): Span {
    return this;
  }
}

async function* oneByOne(batch: SinkBatch<unknown>, span: WriteSpan): AsyncGenerator<SinkChunk<unknown>> {
  let number = 0;
  for await (const chunk of singlesOf(batch)) {
    if (!span.hasFailedTrial(++number)) yield* handOver(chunk, span, number);
    else
      await batch.reject(
        chunk.records[0],
        span.owner.convict(
          span.work.task,
          [-number, number].map((call) => span.suspectAt(call)),
        ),
      );
  }
}

async function* trial(
  batch: SinkBatch<unknown>,
  span: WriteSpan,
  record: number,
  acquitted: Set<string>,
): AsyncGenerator<SinkChunk<unknown>> {
  let number = 0;
  try {
    for await (const chunk of singlesOf(batch)) {
      if (++number < record) continue;
      yield* handOver(chunk, span, -record);
      break;
    }
  } finally {
    acquitted.add(span.suspectAt(record));
  }
  throw new Error('The write was only a trial of a record that was suspected of crashing workers.');
}

async function* handOver(chunk: SinkChunk<unknown>, span: WriteSpan, call: number): AsyncGenerator<SinkChunk<unknown>> {
  span.moveTo(call);
  yield chunk;
  // An unhandled rejection ends the process only once the event loop turns.
  await setImmediate();
  span.moveTo(0);
}

async function* singlesOf({ chunks }: SinkBatch<unknown>): AsyncGenerator<SinkChunk<unknown>> {
  for await (const { records, times, idOf } of chunks) {
    for (const [at, record] of records.entries()) yield { records: [record], times: [times[at]], idOf: () => idOf(at) };
  }
}
