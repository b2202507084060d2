import type { Operator } from '../../actors/operator.js';
import { policyOf } from '../../actors/policy.js';
import { TerminalError } from '../../base/errors.js';
import { TimeHeap } from '../../timers/heap.js';
import { KeyMatcher, type Rules } from './key-matcher.js';
import { DUE_TIMER, MATCH_STATE, type MatchContext, type MatchState } from './match-state.js';

interface Memo {
  /** The numbers of the waiting records, by time and then arrival. */
  readonly queue: TimeHeap<number>;
  nextNumber: number;
  matcher: KeyMatcher | undefined;
}

/**
 * Sorts each key's records by time, and matches them as the watermark passes. One firing of the timer deals with one
 * instant, so the output does not depend on how far the watermark moves at once.
 */
export function matchOperator(rules: Rules): Operator<MatchState> {
  return {
    id: rules.id,
    state: MATCH_STATE,
    policy: policyOf({}, `the pattern '${rules.id}'`),

    onMessage(ctx, _input, record) {
      const time = ctx.eventTime;
      if (time === undefined) {
        const message = `The pattern '${rules.id}' needs event time, but this record has none.`;
        throw new TerminalError(message, { code: 'no-event-time' });
      }
      if (time <= ctx.watermark) {
        ctx.late(record);
        return;
      }
      const memo = memoOf(ctx);
      const number = memo.nextNumber++;
      ctx.state.waiting.set(number, [time, record]);
      memo.queue.push(time, number);
      if (time < (ctx.timerAt(DUE_TIMER) ?? Infinity)) ctx.setTimer(DUE_TIMER, time, true);
    },

    onTimer(ctx, { time }) {
      const { waiting } = ctx.state;
      const memo = memoOf(ctx);
      const { queue } = memo;
      memo.matcher ??= new KeyMatcher(rules, ctx);
      memo.matcher.expire(ctx, time);
      while (queue.firstTime === time) {
        const number = queue.pop()!;
        memo.matcher.offer(ctx, time, waiting.get(number)![1]);
        waiting.delete(number);
      }
      memo.matcher.save(ctx);
      const timeout = memo.matcher.nextTimeout;
      if (timeout === undefined && queue.size === 0) return;
      ctx.setTimer(DUE_TIMER, Math.min(timeout ?? Infinity, queue.firstTime ?? Infinity), true);
    },
  };
}

function memoOf(ctx: MatchContext): Memo {
  return ctx.memo(() => {
    const memo: Memo = { queue: new TimeHeap(), nextNumber: 0, matcher: undefined };
    for (const [number, [time]] of ctx.state.waiting.entries().sort(([a], [b]) => a - b)) {
      memo.queue.push(time, number);
      memo.nextNumber = number + 1;
    }
    return memo;
  });
}
