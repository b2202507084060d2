import { DAY_MS, toInstant, toWallClock } from '../../base/time/zone.js';
import type { GridOutline } from '../../state/outline.js';

export function gridOf(outline: GridOutline): Grid {
  if ('zone' in outline) return new DayGrid(outline.zone, outline.offsetMs);
  return new EvenGrid(outline.sizeMs, outline.slideMs, outline.offsetMs);
}

/**
 * Windows at fixed times, with consecutive integer indexes in order of time. The windows that contain a time are those
 * from `firstAt(time)` to `lastAt(time)`. For a time in a gap between windows, `firstAt` is greater than `lastAt`.
 */
export interface Grid {
  /** Identifies the grid in `Operator.storedAs`. The text is stored, and must not change. */
  readonly label: string;
  /** The grid as plain data, from which `gridOf` rebuilds it in a client. */
  readonly outline: GridOutline;
  readonly overlaps: boolean;
  start(index: number): number;
  end(index: number): number;
  /** The index of the first window that ends after this time. */
  firstAt(time: number): number;
  /** The index of the last window that starts at or before this time. */
  lastAt(time: number): number;
}

/** The start of the slice that is covered by exactly the windows from `first` to `last`. */
export function sliceStart(grid: Grid, first: number, last: number): number {
  return Math.max(grid.start(last), grid.end(first - 1));
}

/** Tumbling and sliding windows. Window 0 starts at `offsetMs`. */
export class EvenGrid implements Grid {
  readonly overlaps: boolean;

  constructor(
    private readonly sizeMs: number,
    private readonly slideMs: number,
    private readonly offsetMs: number,
  ) {
    this.overlaps = sizeMs > slideMs;
  }

  get label(): string {
    return `windows of ${this.sizeMs} ms every ${this.slideMs} ms from ${this.offsetMs}`;
  }

  get outline(): GridOutline {
    return { sizeMs: this.sizeMs, slideMs: this.slideMs, offsetMs: this.offsetMs };
  }

  start(index: number): number {
    return index * this.slideMs + this.offsetMs;
  }

  end(index: number): number {
    return this.start(index) + this.sizeMs;
  }

  firstAt(time: number): number {
    return this.lastAt(time - this.sizeMs) + 1;
  }

  lastAt(time: number): number {
    return Math.floor((time - this.offsetMs) / this.slideMs);
  }
}

/** Calendar days in a time zone. Window 0 is 1 January 1970, and each day starts `offsetMs` after local midnight. */
export class DayGrid implements Grid {
  readonly overlaps = false;

  constructor(
    private readonly zone: string,
    private readonly offsetMs: number,
  ) {}

  get label(): string {
    return `days in ${this.zone} from ${this.offsetMs}`;
  }

  get outline(): GridOutline {
    return { zone: this.zone, offsetMs: this.offsetMs };
  }

  start(index: number): number {
    return toInstant(index * DAY_MS + this.offsetMs, this.zone);
  }

  end(index: number): number {
    return this.start(index + 1);
  }

  firstAt(time: number): number {
    return this.lastAt(time);
  }

  lastAt(time: number): number {
    const wallClockDay = Math.floor((toWallClock(time, this.zone) - this.offsetMs) / DAY_MS);
    // If a change of the clocks skips or repeats the start of a day, the wall-clock date can be off by one window.
    if (time < this.start(wallClockDay)) return wallClockDay - 1;
    return time < this.end(wallClockDay) ? wallClockDay : wallClockDay + 1;
  }
}
