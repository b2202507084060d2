/*
 * Restores the order of records after the concurrent calls of an ordered `mapAsync`.
 *
 * Order is kept per ordering key, which stands for the split or the keys that produced the records. Before the calls,
 * the numbering operator gives each ordering key's records consecutive numbers. After them, the reordering operator
 * buffers results by number, and emits the run that starts at the next number due. Every number arrives exactly once,
 * with a result or, if the record became a dead letter, without one. No gap therefore stays open for ever.
 */

import type { Operator, OperatorContext } from '../../actors/operator.js';
import type { MessageHeaders } from '../../dispatcher/headers.js';
import { map, raw, value } from '../../state/fields.js';
import { ONE_ATTEMPT } from '../user-functions.js';

/**
 * A record or its result, with its number. The third item is absent if the record became a dead letter. It is stored.
 */
export type NumberedRecord = [orderingKey: string, number: number, record?: unknown];

/** The most records that one attempt emits, so that a long queue behind a slow call does not become one huge commit. */
const MAX_RELEASED = 1000;
/** A processing-time timer, due at once, that continues emitting after `MAX_RELEASED` records. */
const CONTINUE_TIMER = 'go-on';
/** An event-time timer that holds back the output watermark until those remaining records have been emitted. */
const HOLD_WATERMARK_TIMER = 'hold';

const numbering = { next: raw(value(0)) };

/** Numbers the records of each ordering key. `next` is the number of the next record. */
export function numberingOperator(id: string): Operator {
  const operator: Operator<typeof numbering> = {
    id,
    state: numbering,
    policy: ONE_ATTEMPT,
    passesHeaders: true,
    onMessage(ctx, _input, record) {
      const number = ctx.state.next.get();
      ctx.state.next.set(number + 1);
      ctx.emit([ctx.key, number, record] satisfies NumberedRecord);
    },
  };
  return operator;
}

/** A buffered result with its event time and headers, or an empty array for a record that became a dead letter. */
type BufferedResult = [] | [record: unknown, time: number | undefined, headers?: MessageHeaders];

/** `next` is the number to emit next, and `waiting` has the results that have arrived but not been emitted. */
const reordering = { next: raw(value(0)), waiting: raw(map<number, BufferedResult>()) };

/**
 * Emits the results of each ordering key in the order of their numbers. While a result is missing, its pending call
 * holds back this operator's watermark, so the results buffered behind it do not become late.
 */
export function reorderingOperator(id: string): Operator {
  const operator: Operator<typeof reordering> = {
    id,
    state: reordering,
    buffers: true,
    policy: ONE_ATTEMPT,
    passesHeaders: true,
    onMessage(ctx, _input, value) {
      const numbered = value as NumberedRecord;
      const { eventTime, storedHeaders } = ctx;
      const result: BufferedResult = storedHeaders ? [numbered[2], eventTime, storedHeaders] : [numbered[2], eventTime];
      ctx.state.waiting.set(numbered[1], numbered.length > 2 ? result : []);
      release(ctx);
    },
    onTimer: release,
  };
  return operator;
}

/** Emits the buffered results that are next in order, up to `MAX_RELEASED` of them. */
function release(ctx: OperatorContext<typeof reordering>): void {
  const { next, waiting } = ctx.state;
  const first = next.get();
  let number = first;
  for (; waiting.has(number) && number < first + MAX_RELEASED; number++) {
    const entry = waiting.get(number)!;
    ctx.storedHeaders = entry[2];
    if (entry.length > 0) ctx.emitAt(entry[0], entry[1]);
    waiting.delete(number);
  }
  if (number > first) next.set(number);
  const heldAt = ctx.timerAt(HOLD_WATERMARK_TIMER);
  if (waiting.has(number)) {
    // More results are ready. Continue in processing time, which works even if the stream has no event time.
    ctx.setTimer(CONTINUE_TIMER, ctx.now, false);
    ctx.setTimer(HOLD_WATERMARK_TIMER, heldAt ?? Math.max(ctx.watermark, Number.MIN_SAFE_INTEGER), true);
  } else if (heldAt !== undefined) {
    ctx.timers.cancel(CONTINUE_TIMER);
    ctx.timers.cancel(HOLD_WATERMARK_TIMER);
  }
}
