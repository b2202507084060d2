/*
 * The streams/patterns folder finds sequences in each key's records, with the semantics of Flink's CEP library. Records
 * are buffered until the watermark passes them, and are then fed in order of event time to a nondeterministic finite
 * automaton (NFA). Each partial match is one run of that automaton. As in Flink, a record that has been fed to the NFA
 * is called an event.
 *
 * - pattern.ts has the public types, and builder.ts turns the user's calls into a list of pattern steps (step-spec.ts).
 * - match-step.ts adds the step to a job. This file is its operator, which sorts records and drives the matcher.
 * - key-matcher.ts holds one key's partial matches, and applies timeouts, the skip strategy (skip.ts) and the limit.
 * - nfa.ts computes the transitions for one event, and condition-evaluator.ts runs the user's conditions for it.
 * - shared-buffer.ts stores the events of all partial matches, and completed-matches.ts queues finished ones.
 * - match-state.ts declares the stored state.
 *
 * Invariants:
 * - A key's events are matched in order of event time, and of arrival within one time. A record at or behind the
 *   watermark is late, and is not matched.
 * - Each firing of the timer handles one instant, timeouts first, so output does not depend on how the watermark moves.
 * - An event is stored once, however many partial matches hold it, and is deleted when the last of them ends.
 * - If a condition throws, its event becomes a dead letter, and every partial match stays as it was.
 * - The in-memory queue and matcher can be rebuilt from state after any attempt.
 */

import type { Operator } from '../../actors/operator.js';
import { policyOf } from '../../actors/policy.js';
import { TerminalError } from '../../base/errors.js';
import { TimeHeap } from '../../timers/heap.js';
import { KeyMatcher, type MatchRules } from './key-matcher.js';
import { DUE_TIMER, MATCH_STATE, type MatchContext, type MatchState } from './match-state.js';

/** What a key keeps in memory between attempts. */
interface Memo {
  /** The numbers of the records in the `waiting` state, ordered by event time and then by arrival. */
  readonly queue: TimeHeap<number>;
  /** The number under which the next record will wait. It is unrelated to the numbers of events. */
  nextNumber: number;
  /** Loaded when the timer first fires, since buffering a record does not need it. */
  matcher: KeyMatcher | undefined;
}

/** Buffers each key's records, and matches them in order of event time as the watermark passes them. */
export function matchOperator(rules: MatchRules): Operator<MatchState> {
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
        memo.matcher.process(ctx, time, waiting.get(number)![1]);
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
