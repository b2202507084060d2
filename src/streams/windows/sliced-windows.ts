/*
 * Event-time windows on a grid with the default trigger, implemented by slicing.
 *
 * Time is cut at every start and end of a window. Each piece is a slice, all of whose instants lie in the same windows.
 * A record is added to the pane of its one slice, however many windows cover it. When a window fires, the panes of its
 * slices are merged into a temporary one. For tumbling windows, a slice is simply a window.
 *
 * State: `slices` maps each non-empty slice's start to its pane. One event-time timer, `next`, is set for the earlier
 * of the next end of a non-empty window and the cleanup of the oldest slice. Both names are stored. The sorted starts
 * are kept only in memory.
 *
 * This gives the same results as one pane per window because:
 * - The default trigger has no state. Whether a window has fired follows from the watermark alone.
 * - A slice lies wholly inside or outside each window, so a window's slices hold exactly its records.
 * - Overlapping windows come here only if their panes are `shareable`, so merging changes no slice.
 * - A slice is deleted at the cleanup time of the last window that covers it. Earlier windows have expired by then, and
 *   a late record never fires an expired window.
 */

import type { OperatorContext } from '../../actors/operator.js';
import { type MapState, map, raw, type StateField } from '../../state/fields.js';
import type { Timer } from '../../timers/schedule.js';
import { type Grid, sliceStart } from './grid.js';
import { ITEM_STORE, type ItemStore } from './item-store.js';
import { cleanupTime, eventTimeOf, isExpired, isLate } from './lateness.js';
import type { PaneHandler } from './pane-handler.js';
import type { ResultTiming } from './result.js';
import { SortedTimes } from './sorted-times.js';

// `slices` must be declared first, for the fast path.
type SliceState = ItemStore & { slices: StateField<MapState<number, unknown>> };
type SliceContext = OperatorContext<SliceState>;
const TIMER = 'next';

/** The operator logic of sliced windows. One instance serves all keys. */
export class SlicedWindows {
  readonly state: SliceState = { slices: raw(map()), ...ITEM_STORE };

  constructor(
    private readonly grid: Grid,
    private readonly panes: PaneHandler,
    private readonly latenessMs: number,
  ) {}

  /** `element` is what is added to the pane, and `record` is what goes to the late stream. */
  onRecord(ctx: SliceContext, element: unknown, record: unknown): void {
    const { grid, latenessMs } = this;
    const { watermark } = ctx;
    const time = eventTimeOf(ctx);
    const first = grid.firstAt(time);
    const last = grid.lastAt(time);
    if (first > last || isExpired(grid.end(last), latenessMs, watermark)) {
      if (isLate(time, latenessMs, watermark)) ctx.late(record);
      return;
    }
    const { slices } = ctx.state;
    const start = sliceStart(grid, first, last);
    const pane = slices.get(start);
    const added = this.panes.add(ctx, pane, element);
    if (pane === undefined) this.registerSlice(ctx, start, first, last);
    slices.set(start, added);
    if (time <= watermark && latenessMs > 0) this.fireLate(ctx, first, last);
  }

  onTimer(ctx: SliceContext, { name, time }: Timer): void {
    if (name !== TIMER) return;
    const { grid } = this;
    const { slices } = ctx.state;
    const starts = startsOf(ctx);
    const index = grid.firstAt(time);
    if (grid.end(index) - 1 === time) this.fire(ctx, index, 'on-time');

    let oldest = starts.first;
    for (; oldest !== undefined && this.cleanupTimeOf(oldest) <= time; oldest = starts.first) {
      this.panes.drop(ctx, slices.get(oldest));
      slices.delete(oldest);
      starts.delete(oldest);
    }
    if (oldest === undefined) return;
    // The next firing is that of the first window which has not fired yet and contains a slice.
    const firstUnfired = grid.firstAt(time + 1);
    const nextSlice = starts.atOrAfter(grid.start(firstUnfired));
    const nextFiring =
      nextSlice === undefined ? Infinity : grid.end(Math.max(firstUnfired, grid.firstAt(nextSlice))) - 1;
    ctx.setTimer(TIMER, Math.min(nextFiring, this.cleanupTimeOf(oldest)), true);
  }

  /** Indexes a new slice of the windows from `first` to `last`, and moves the timer up if the slice needs it sooner. */
  private registerSlice(ctx: SliceContext, start: number, first: number, last: number): void {
    const { grid } = this;
    startsOf(ctx).add(start);
    const firstUnfired = grid.end(first) - 1 > ctx.watermark ? first : grid.firstAt(ctx.watermark + 1);
    const due = firstUnfired <= last ? grid.end(firstUnfired) - 1 : this.cleanupTimeOf(start);
    if (due < (ctx.timerAt(TIMER) ?? Infinity)) ctx.setTimer(TIMER, due, true);
  }

  /** After a late record: fires each of its windows that has ended but not expired, newest first as in Flink. */
  private fireLate(ctx: SliceContext, first: number, last: number): void {
    const { grid } = this;
    const newestFired = Math.min(last, grid.firstAt(ctx.watermark + 1) - 1);
    for (let index = newestFired; index >= first; index--) {
      if (isExpired(grid.end(index), this.latenessMs, ctx.watermark)) return;
      this.fire(ctx, index, 'late');
    }
  }

  private fire(ctx: SliceContext, index: number, timing: ResultTiming): void {
    const { grid, panes } = this;
    const start = grid.start(index);
    const end = grid.end(index);
    const starts = startsOf(ctx);
    let pane: unknown;
    for (let slice = starts.atOrAfter(start); slice !== undefined && slice < end; slice = starts.atOrAfter(slice + 1)) {
      const slicePane = ctx.state.slices.get(slice);
      pane = pane === undefined ? slicePane : panes.merge(ctx, pane, slicePane);
    }
    if (pane !== undefined) panes.fire(ctx, pane, { key: ctx.key, start, end, timing }, end - 1);
  }

  /** A slice is deleted together with the last window that covers it. */
  private cleanupTimeOf(slice: number): number {
    return cleanupTime(this.grid.end(this.grid.lastAt(slice)), this.latenessMs);
  }
}

/**
 * The sorted starts of the key's slices. Get them before adding or removing a slice, and make the same change in them.
 */
function startsOf(ctx: SliceContext): SortedTimes {
  return ctx.memo(() => new SortedTimes(ctx.state.slices.entries().map(([start]) => start)));
}
