import { setImmediate } from 'node:timers/promises';
import type { SinkBatch, SinkChunk } from '../../connectors/sink.js';
import type { WatchedWork } from '../../dispatcher/crash-watch.js';
import { suspectToText } from '../../redis/crash-notes.js';
import type { SessionWatch } from './session-watch.js';
import { inSpan, reenter, type Span } from './tracer.js';

/** A sink's span moves from record to record, so a late error may name the wrong one by chance. */
const MIN_CRASHES = 2;
/**
 * A sink that gathers records before it handles them crashes at whichever one fills its buffer, and after that is set
 * aside, at the next. So many suspects in a row show that none of them is the cause.
 */
const MAX_SUSPECTS_IN_A_ROW = 3;

/**
 * Watches one write of a sink. Once a worker has crashed in it, the batch is handed over one record at a time, and a
 * record at which workers keep crashing is rejected. The batch as a whole is never set aside.
 */
export function watchedWrite(
  watch: SessionWatch,
  work: WatchedWork,
  batch: SinkBatch<unknown>,
  write: (batch: SinkBatch<unknown>) => Promise<void>,
): Promise<void> {
  const span = new WriteSpan(watch, work);
  if (!watch.evidence.accuses(work.name)) return inSpan(span, () => write(batch));
  const { position, reject } = batch;
  return inSpan(span, () => write({ position, reject, chunks: oneByOne(batch, span) }));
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

  /** Records are numbered from 1. */
  suspectAt(record: number): string {
    return suspectToText({ step: this.work.step, name: this.work.name, call: record });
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
  const { owner, work } = span;
  const isConvicted = (record: number): boolean =>
    record > 0 && owner.evidence.verdictOn(span.suspectAt(record), MIN_CRASHES) !== undefined;
  const isInLongRow = (record: number): boolean => {
    let [first, last] = [record, record];
    while (isConvicted(first - 1)) first--;
    while (isConvicted(last + 1)) last++;
    return last - first + 1 >= MAX_SUSPECTS_IN_A_ROW;
  };
  let number = 0;
  for await (const { records, times, idOf } of batch.chunks) {
    for (const [at, record] of records.entries()) {
      if (isConvicted(++number) && !isInLongRow(number)) {
        await batch.reject(record, owner.takeVerdict(work.task, span.suspectAt(number), MIN_CRASHES));
        continue;
      }
      span.moveTo(number);
      yield { records: [record], times: [times[at]], idOf: () => idOf(at) };
      // An unhandled rejection ends the process only once the event loop turns.
      await setImmediate();
      span.moveTo(0);
    }
  }
}
