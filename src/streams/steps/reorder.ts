import type { Operator, OperatorContext } from '../../actors/operator.js';
import { map, raw, value } from '../../state/fields.js';
import { ONE_ATTEMPT } from '../pure.js';

/**
 * A record with its place in its lane, which stands for the split or key that produced it. A ticket without a record
 * stands in for one that became a dead letter.
 */
export type Ticket = [lane: string, number: number, record?: unknown];

/** What one attempt may release, so that a long queue behind a slow call does not become one huge commit. */
const MAX_RELEASED = 1000;
const GO_ON = 'go-on';
const HOLD = 'hold';

const numbering = { next: raw(value(0)) };

/** Turns records, keyed by their lane, into tickets. */
export function numberingOperator(id: string): Operator {
  const operator: Operator<typeof numbering> = {
    id,
    state: numbering,
    policy: ONE_ATTEMPT,
    onMessage(ctx, _input, record) {
      const number = ctx.state.next.get();
      ctx.state.next.set(number + 1);
      ctx.emit([ctx.key, number, record] satisfies Ticket);
    },
  };
  return operator;
}

/** An empty entry is a gap to step over. */
type Waiting = [] | [record: unknown, time: number | undefined];

const reordering = { next: raw(value(0)), waiting: raw(map<number, Waiting>()) };

/**
 * Turns tickets, keyed by their lane, back into records in the order of their numbers. While a ticket is missing, its
 * pending call holds back this operator's watermark, so the records that wait for it do not become late.
 */
export function reorderingOperator(id: string): Operator {
  const operator: Operator<typeof reordering> = {
    id,
    state: reordering,
    buffers: true,
    policy: ONE_ATTEMPT,
    onMessage(ctx, _input, value) {
      const ticket = value as Ticket;
      ctx.state.waiting.set(ticket[1], ticket.length > 2 ? [ticket[2], ctx.eventTime] : []);
      release(ctx);
    },
    onTimer: release,
  };
  return operator;
}

function release(ctx: OperatorContext<typeof reordering>): void {
  const { next, waiting } = ctx.state;
  const first = next.get();
  let number = first;
  for (; waiting.has(number) && number < first + MAX_RELEASED; number++) {
    const entry = waiting.get(number)!;
    if (entry.length > 0) ctx.emitAt(entry[0], entry[1]);
    waiting.delete(number);
  }
  if (number > first) next.set(number);
  const heldAt = ctx.timerAt(HOLD);
  if (waiting.has(number)) {
    // The clock brings the next attempt even without event time; the other timer keeps the watermark where it is.
    ctx.setTimer(GO_ON, ctx.now, false);
    ctx.setTimer(HOLD, heldAt ?? Math.max(ctx.watermark, Number.MIN_SAFE_INTEGER), true);
  } else if (heldAt !== undefined) {
    ctx.timers.cancel(GO_ON);
    ctx.timers.cancel(HOLD);
  }
}
