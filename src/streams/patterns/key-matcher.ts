import { MAIN_OUTPUT } from '../../actors/operator.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { counted, show } from '../../base/describe.js';
import { TerminalError } from '../../base/errors.js';
import { HeldMatches } from './held-matches.js';
import { type MatchContext, TIMED_OUT_OUTPUT } from './match-state.js';
import type { Skip } from './skip.js';
import type { PatternStep } from './step.js';
import { frozen, loadTrails, type Offer, recordsOf, release, retain, storeOffer, type Trail } from './trail.js';
import type { Moves, PartialMatch, Walker } from './walker.js';

/** What all keys of a match step share. */
export interface Rules {
  readonly id: string;
  readonly steps: readonly PatternStep[];
  readonly fingerprint: number;
  readonly walker: Walker;
  /** `Infinity` without `within`. */
  readonly withinMs: number;
  readonly skip: Skip | undefined;
  readonly maxPartialMatches: number;
}

/** One key's partial matches in memory. It is made from the key's state, and keeps that state in step with itself. */
export class KeyMatcher {
  /** In the order of their first records, so timeouts, skips and the limit all take from the front. */
  private open: PartialMatch[] = [];
  private readonly held = new HeldMatches();
  private crowded = false;
  private nextNumber = 0;

  constructor(
    private readonly rules: Rules,
    ctx: MatchContext,
  ) {
    const progress = ctx.state.progress.get();
    if (!progress) return;
    const [fingerprint, crowded, open, held] = progress;
    if (fingerprint !== rules.fingerprint) {
      this.abandon(ctx);
      return;
    }
    const trails = loadTrails(ctx.state.taken);
    const inUse = (flat: number[], at: number): Trail => {
      const trail = trails.get(flat[at]!)![flat[at + 1]!]!;
      retain(trail);
      this.nextNumber = Math.max(this.nextNumber, trail.last.number + 1);
      return trail;
    };
    for (let at = 0; at < open.length; at += 5) {
      this.open.push({ step: open[at + 2]!, count: open[at + 3]!, stance: open[at + 4]!, trail: inUse(open, at) });
    }
    for (let at = 0; at < held.length; at += 2) this.held.items.push(inUse(held, at));
    this.crowded = crowded;
  }

  /** When the oldest partial match times out. Matches are held only while there is one. */
  get nextTimeout(): number | undefined {
    const [oldest] = this.open;
    return oldest && oldest.trail.first.time + this.rules.withinMs;
  }

  /** Ends the partial matches whose time is up. Without `within`, that is only at the end of input. */
  expire(ctx: MatchContext, time: number): void {
    const { withinMs, walker } = this.rules;
    for (const partial of this.takeOldest(({ time: start }) => start + withinMs <= time)) {
      if (walker.awaitsSilence(partial)) {
        this.held.add(partial.trail);
        continue;
      }
      if (withinMs !== Infinity) this.emit(ctx, partial.trail, TIMED_OUT_OUTPUT);
      release(partial.trail, ctx.state.taken);
    }
    this.emitHeld(ctx);
  }

  offer(ctx: MatchContext, time: number, record: unknown): void {
    const offer: Offer = { number: this.nextNumber++, time, record: frozen(record), uses: 0 };
    let moves: Moves;
    try {
      enterUserCode();
      moves = this.rules.walker.advance(this.open, offer);
    } catch (error) {
      ctx.deadLetter(record, error);
      return;
    }
    const { taken } = ctx.state;
    for (const { trail } of moves.open) retain(trail);
    for (const trail of moves.complete) {
      retain(trail);
      this.held.add(trail);
    }
    for (const { trail } of this.open) release(trail, taken);
    this.open = moves.open;
    this.emitHeld(ctx);
    this.keepToLimit(ctx);
    storeOffer(offer, moves.trails, taken);
  }

  save(ctx: MatchContext): void {
    this.noteRelief();
    if (this.open.length === 0) {
      ctx.state.progress.clear();
      return;
    }
    const open: number[] = [];
    for (const { trail, step, count, stance } of this.open)
      open.push(trail.last.number, trail.slot, step, count, stance);
    const held = this.held.items.flatMap((trail) => [trail.last.number, trail.slot]);
    ctx.state.progress.set([this.rules.fingerprint, this.crowded, open, held]);
  }

  /** With a skip strategy, a match waits for every partial match that started before it and so may do away with it. */
  private emitHeld(ctx: MatchContext): void {
    const { held } = this;
    const { skip } = this.rules;
    while (held.items.length > 0) {
      if (skip && this.open.length > 0 && this.open[0]!.trail.first.number < held.items[0]!.first.number) return;
      const match = held.takeFirst();
      this.emit(ctx, match, MAIN_OUTPUT);
      if (skip) {
        const resumeAt = skip(match);
        for (const { trail } of this.takeOldest(({ number }) => number < resumeAt)) release(trail, ctx.state.taken);
        for (const trail of held.takeBefore(resumeAt)) release(trail, ctx.state.taken);
      }
      release(match, ctx.state.taken);
    }
  }

  private keepToLimit(ctx: MatchContext): void {
    const { id, steps, maxPartialMatches } = this.rules;
    while (this.size > maxPartialMatches) {
      if (!this.crowded) {
        const message = `The pattern '${id}' has more than its limit of ${maxPartialMatches} partial matches for the key ${show(ctx.key)}, so it drops the oldest, starting with this one. Narrow the pattern, give it within() or a skip strategy, or raise maxPartialMatches.`;
        const error = new TerminalError(message, { code: 'too-many-partial-matches' });
        ctx.deadLetter(recordsOf(this.open[0]!.trail, steps, false), error);
        this.crowded = true;
      }
      // Dropping stops where it frees a held match, since emitting that makes room too.
      const freeAt = this.held.items[0]?.first.number ?? Infinity;
      let excess = this.size - maxPartialMatches;
      for (const { trail } of this.takeOldest(({ number }) => number < freeAt && excess-- > 0)) {
        release(trail, ctx.state.taken);
      }
      this.emitHeld(ctx);
    }
    this.noteRelief();
  }

  /** A key that hovers at the limit is reported once, not for every record. */
  private noteRelief(): void {
    if (this.size <= this.rules.maxPartialMatches / 2) this.crowded = false;
  }

  private get size(): number {
    return this.open.length + this.held.items.length;
  }

  /** Removes partial matches from the front for as long as their first records pass the test. */
  private takeOldest(test: (first: Offer) => boolean): PartialMatch[] {
    const end = this.open.findIndex(({ trail }) => !test(trail.first));
    return this.open.splice(0, end < 0 ? this.open.length : end);
  }

  private emit(ctx: MatchContext, trail: Trail, output: string): void {
    const records = recordsOf(trail, this.rules.steps, output === MAIN_OUTPUT);
    try {
      ctx.emitAt(records, ctx.eventTime, output);
    } catch (error) {
      // Records that each fit in a message may be too large together.
      ctx.deadLetter(records, error);
    }
  }

  private abandon(ctx: MatchContext): void {
    const rows = ctx.state.taken.entries().sort(([a], [b]) => a - b);
    const message = `The steps of the pattern '${this.rules.id}' have changed, so the partial matches of the key ${show(ctx.key)} were dropped. They held ${counted(rows.length, 'record')}.`;
    ctx.deadLetter(
      rows.map(([, [, record]]) => record),
      new TerminalError(message, { code: 'pattern-changed' }),
    );
    ctx.state.taken.clear();
  }
}
