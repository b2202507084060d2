import type { OperatorContext } from '../../actors/operator.js';
import { type MapState, map, raw, type StateField } from '../../state/fields.js';
import type { Timer } from '../../timers/schedule.js';
import type { Contents } from './contents.js';
import { type Grid, sliceStart } from './grid.js';
import { cleanupTime, eventTimeOf, isExpired, isLate } from './lateness.js';
import type { ResultTiming } from './result.js';
import { SHELF_STATE, type ShelfState } from './shelf.js';
import { SortedTimes } from './sorted-times.js';

// Stored format: `slices` has the contents of each slice by its start, and the timer `next` is for the key's next
// firing or clean-up.
type SliceState = ShelfState & { slices: StateField<MapState<number, unknown>> };
type SliceContext = OperatorContext<SliceState>;
const TIMER = 'next';

/**
 * Event-time windows on a grid with the default trigger. Time is cut at every start and end of a window, and a record
 * goes into its one slice however many windows cover it. Overlapping windows need shareable contents.
 */
export class SlicedWindows {
  readonly state: SliceState = { slices: raw(map()), ...SHELF_STATE };

  constructor(
    private readonly grid: Grid,
    private readonly contents: Contents,
    private readonly latenessMs: number,
  ) {}

  onRecord(ctx: SliceContext, item: unknown, record: unknown): void {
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
    const held = slices.get(start);
    const added = this.contents.add(ctx, held, item);
    if (held === undefined) this.open(ctx, start, first, last);
    slices.set(start, added);
    if (time <= watermark && latenessMs > 0) this.fireAgain(ctx, first, last);
  }

  onTimer(ctx: SliceContext, { name, time }: Timer): void {
    if (name !== TIMER) return;
    const { grid } = this;
    const { slices } = ctx.state;
    const starts = startsOf(ctx);
    const index = grid.firstAt(time);
    if (grid.end(index) - 1 === time) this.fire(ctx, index, 'on-time');

    let oldest = starts.first;
    for (; oldest !== undefined && this.removalTime(oldest) <= time; oldest = starts.first) {
      this.contents.drop(ctx, slices.get(oldest));
      slices.delete(oldest);
      starts.delete(oldest);
    }
    if (oldest === undefined) return;
    const unfired = grid.firstAt(time + 1);
    const waiting = starts.atOrAfter(grid.start(unfired));
    const firing = waiting === undefined ? Infinity : grid.end(Math.max(unfired, grid.firstAt(waiting))) - 1;
    ctx.setTimer(TIMER, Math.min(firing, this.removalTime(oldest)), true);
  }

  private open(ctx: SliceContext, start: number, first: number, last: number): void {
    const { grid } = this;
    startsOf(ctx).add(start);
    const unfired = grid.end(first) - 1 > ctx.watermark ? first : grid.firstAt(ctx.watermark + 1);
    const due = unfired <= last ? grid.end(unfired) - 1 : this.removalTime(start);
    if (due < (ctx.timerAt(TIMER) ?? Infinity)) ctx.setTimer(TIMER, due, true);
  }

  private fireAgain(ctx: SliceContext, first: number, last: number): void {
    const { grid } = this;
    const newestFired = Math.min(last, grid.firstAt(ctx.watermark + 1) - 1);
    for (let index = newestFired; index >= first; index--) {
      if (isExpired(grid.end(index), this.latenessMs, ctx.watermark)) return;
      this.fire(ctx, index, 'late');
    }
  }

  private fire(ctx: SliceContext, index: number, timing: ResultTiming): void {
    const { grid, contents } = this;
    const start = grid.start(index);
    const end = grid.end(index);
    const starts = startsOf(ctx);
    let held: unknown;
    for (let slice = starts.atOrAfter(start); slice !== undefined && slice < end; slice = starts.atOrAfter(slice + 1)) {
      const part = ctx.state.slices.get(slice);
      held = held === undefined ? part : contents.merge(ctx, held, part);
    }
    if (held !== undefined) contents.fire(ctx, held, { key: ctx.key, start, end, timing }, end - 1);
  }

  /** A slice goes with the last window that covers it. */
  private removalTime(slice: number): number {
    return cleanupTime(this.grid.end(this.grid.lastAt(slice)), this.latenessMs);
  }
}

/** Call it before adding or removing a slice, and then keep it in step. */
function startsOf(ctx: SliceContext): SortedTimes {
  return ctx.memo(() => new SortedTimes(ctx.state.slices.entries().map(([start]) => start)));
}
