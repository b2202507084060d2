import { DAY_MS, toInstant, toWallClock } from '../../base/time/zone.js';
import type { GridOutline } from '../../state/outline.js';

export function gridOf(outline: GridOutline): Grid {
  if ('zone' in outline) return new DayGrid(outline.zone, outline.offsetMs);
  return new EvenGrid(outline.sizeMs, outline.slideMs, outline.offsetMs);
}

/**
 * Windows that lie at fixed times, numbered in order. The windows that hold a time are those from `firstAt` to
 * `lastAt`; between two windows, `firstAt` is the greater.
 */
export interface Grid {
  /** Tells this grid from all others. It is stored. */
  readonly label: string;
  readonly outline: GridOutline;
  readonly overlaps: boolean;
  start(index: number): number;
  end(index: number): number;
  /** The first window that ends after this time. */
  firstAt(time: number): number;
  /** The last window that starts at or before this time. */
  lastAt(time: number): number;
}

/** Where the piece of time starts that the windows from `first` to `last` cover, and no other does. */
export function sliceStart(grid: Grid, first: number, last: number): number {
  return Math.max(grid.start(last), grid.end(first - 1));
}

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
    const shown = Math.floor((toWallClock(time, this.zone) - this.offsetMs) / DAY_MS);
    // Where clocks jump across the start of a day, the day they show is not the one that has begun.
    if (time < this.start(shown)) return shown - 1;
    return time < this.end(shown) ? shown : shown + 1;
  }
}
