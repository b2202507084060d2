/*
 * Runs the NFA for one key, and applies timeouts, the after-match skip strategy and the limit on partial matches.
 *
 * State: the partial matches in the order of their first events, and a heap of completed matches in the same order.
 * Each holds one reference to a node of the shared buffer. An event replaces every partial match by its successors, in
 * place, and may start new ones at the end, so the order holds without sorting. Timeouts, skipping and the limit on
 * partial matches all remove the oldest, and so only ever remove a prefix.
 *
 * Without a skip strategy, a completed match is emitted at once. With one, it waits until no partial match that started
 * earlier is left, because such a match could still complete and skip it.
 */

import { MAIN_OUTPUT } from '../../actors/operator.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { counted, show } from '../../base/describe.js';
import { TerminalError } from '../../base/errors.js';
import { CompletedMatches } from './completed-matches.js';
import { type MatchContext, TIMED_OUT_OUTPUT } from './match-state.js';
import type { Nfa, PartialMatch, Transitions } from './nfa.js';
import {
  type BufferNode,
  deepFreeze,
  loadNodes,
  type PatternEvent,
  recordsOf,
  release,
  retain,
  storeEvent,
} from './shared-buffer.js';
import type { SkipFunction } from './skip.js';
import type { PatternStepSpec } from './step-spec.js';

/** The compiled pattern and options of a match step, which all its keys share. */
export interface MatchRules {
  readonly id: string;
  readonly steps: readonly PatternStepSpec[];
  /** See `fingerprintOf`. */
  readonly fingerprint: number;
  readonly nfa: Nfa;
  /** `Infinity` without `within`. */
  readonly withinMs: number;
  /** `undefined` for the strategy `'none'`. */
  readonly skip: SkipFunction | undefined;
  readonly maxPartialMatches: number;
}

/**
 * One key's matches in memory, loaded from its state. Changes to the shared buffer are written as they happen, and
 * `save` must be called before the attempt ends to write the rest.
 */
export class KeyMatcher {
  /** In the order of their first events. */
  private partials: PartialMatch[] = [];
  private readonly completed = new CompletedMatches();
  /** Whether a dead letter has already reported that this key is at `maxPartialMatches`. */
  private isLimitReported = false;
  /** The number of the next event. After a load it continues from the highest number still in use. */
  private nextNumber = 0;

  constructor(
    private readonly rules: MatchRules,
    ctx: MatchContext,
  ) {
    const stored = ctx.state.progress.get();
    if (!stored) return;
    const [fingerprint, isLimitReported, partials, completed] = stored;
    if (fingerprint !== rules.fingerprint) {
      this.dropOutdatedMatches(ctx);
      return;
    }
    const nodes = loadNodes(ctx.state.taken);
    const retainedNode = (flat: number[], at: number): BufferNode => {
      const node = nodes.get(flat[at]!)![flat[at + 1]!]!;
      retain(node);
      this.nextNumber = Math.max(this.nextNumber, node.last.number + 1);
      return node;
    };
    for (let at = 0; at < partials.length; at += 5) {
      this.partials.push({
        step: partials[at + 2]!,
        count: partials[at + 3]!,
        mode: partials[at + 4]!,
        node: retainedNode(partials, at),
      });
    }
    for (let at = 0; at < completed.length; at += 2) this.completed.items.push(retainedNode(completed, at));
    this.isLimitReported = isLimitReported;
  }

  /**
   * When the oldest partial match times out. Without partial matches nothing is due, since no completed match waits.
   */
  get nextTimeout(): number | undefined {
    const [oldest] = this.partials;
    return oldest && oldest.node.first.time + this.rules.withinMs;
  }

  /** Ends the partial matches that time out by `time`. Without `within`, that happens only at the end of input. */
  expire(ctx: MatchContext, time: number): void {
    const { withinMs, nfa } = this.rules;
    for (const partial of this.takeOldest(({ time: start }) => start + withinMs <= time)) {
      if (nfa.completesOnTimeout(partial)) {
        this.completed.add(partial.node);
        continue;
      }
      if (withinMs !== Infinity) this.emit(ctx, partial.node, TIMED_OUT_OUTPUT);
      release(partial.node, ctx.state.taken);
    }
    this.emitCompleted(ctx);
  }

  /** Feeds one record to the NFA, and emits the matches that are ready. */
  process(ctx: MatchContext, time: number, record: unknown): void {
    const event: PatternEvent = { number: this.nextNumber++, time, record: deepFreeze(record), refCount: 0 };
    let transitions: Transitions;
    try {
      enterUserCode();
      transitions = this.rules.nfa.advance(this.partials, event);
    } catch (error) {
      ctx.deadLetter(record, error);
      return;
    }
    const { taken } = ctx.state;
    // Retain the successors before releasing their predecessors, or the events that they share would be deleted.
    for (const { node } of transitions.partials) retain(node);
    for (const node of transitions.completed) {
      retain(node);
      this.completed.add(node);
    }
    for (const { node } of this.partials) release(node, taken);
    this.partials = transitions.partials;
    this.emitCompleted(ctx);
    this.enforceLimit(ctx);
    storeEvent(event, transitions.nodes, taken);
  }

  /** Writes the partial and completed matches as `StoredMatches`. */
  save(ctx: MatchContext): void {
    this.resetLimitReport();
    if (this.partials.length === 0) {
      ctx.state.progress.clear();
      return;
    }
    const partials: number[] = [];
    for (const { node, step, count, mode } of this.partials)
      partials.push(node.last.number, node.slot, step, count, mode);
    const completed = this.completed.items.flatMap((node) => [node.last.number, node.slot]);
    ctx.state.progress.set([this.rules.fingerprint, this.isLimitReported, partials, completed]);
  }

  /**
   * Emits completed matches in order and applies the skip strategy, until one has to wait for an older partial match.
   */
  private emitCompleted(ctx: MatchContext): void {
    const { completed } = this;
    const { skip } = this.rules;
    while (completed.items.length > 0) {
      if (skip && this.partials.length > 0 && this.partials[0]!.node.first.number < completed.items[0]!.first.number)
        return;
      const match = completed.takeFirst();
      this.emit(ctx, match, MAIN_OUTPUT);
      if (skip) {
        const resumeAt = skip(match);
        for (const { node } of this.takeOldest(({ number }) => number < resumeAt)) release(node, ctx.state.taken);
        for (const node of completed.takeBefore(resumeAt)) release(node, ctx.state.taken);
      }
      release(match, ctx.state.taken);
    }
  }

  /** Drops the oldest partial matches while the key has more than `maxPartialMatches`, counting completed ones too. */
  private enforceLimit(ctx: MatchContext): void {
    const { id, steps, maxPartialMatches } = this.rules;
    while (this.size > maxPartialMatches) {
      if (!this.isLimitReported) {
        const message = `The pattern '${id}' has more than its limit of ${maxPartialMatches} partial matches for the key ${show(ctx.key)}, so it drops the oldest, starting with this one. Narrow the pattern, give it within() or a skip strategy, or raise maxPartialMatches.`;
        const error = new TerminalError(message, { code: 'too-many-partial-matches' });
        ctx.deadLetter(recordsOf(this.partials[0]!.node, steps, false), error);
        this.isLimitReported = true;
      }
      // Stop dropping once a completed match no longer has to wait, since emitting it also makes room.
      const firstCompletedStart = this.completed.items[0]?.first.number ?? Infinity;
      let excess = this.size - maxPartialMatches;
      for (const { node } of this.takeOldest(({ number }) => number < firstCompletedStart && excess-- > 0)) {
        release(node, ctx.state.taken);
      }
      this.emitCompleted(ctx);
    }
    this.resetLimitReport();
  }

  /** Allows another report only once the key is down to half the limit, so one that hovers there is reported once. */
  private resetLimitReport(): void {
    if (this.size <= this.rules.maxPartialMatches / 2) this.isLimitReported = false;
  }

  private get size(): number {
    return this.partials.length + this.completed.items.length;
  }

  /** Removes and returns the oldest partial matches, for as long as their first events pass the test. */
  private takeOldest(test: (first: PatternEvent) => boolean): PartialMatch[] {
    const end = this.partials.findIndex(({ node }) => !test(node.first));
    return this.partials.splice(0, end < 0 ? this.partials.length : end);
  }

  private emit(ctx: MatchContext, node: BufferNode, output: string): void {
    const records = recordsOf(node, this.rules.steps, output === MAIN_OUTPUT);
    try {
      ctx.emitAt(records, ctx.eventTime, output);
    } catch (error) {
      // Records that each fit in a message may be too large together.
      ctx.deadLetter(records, error);
    }
  }

  /** The stored matches belong to a different pattern. Drops them, and keeps their records in a dead letter. */
  private dropOutdatedMatches(ctx: MatchContext): void {
    const rows = ctx.state.taken.entries().sort(([a], [b]) => a - b);
    const message = `The steps of the pattern '${this.rules.id}' have changed, so the partial matches of the key ${show(ctx.key)} were dropped. They held ${counted(rows.length, 'record')}.`;
    ctx.deadLetter(
      rows.map(([, [, record]]) => record),
      new TerminalError(message, { code: 'pattern-changed' }),
    );
    ctx.state.taken.clear();
  }
}
