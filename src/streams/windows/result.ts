/** Whether a result came before its window's end, at that end, or afterwards as an update. */
export type ResultTiming = 'early' | 'on-time' | 'late';

/** One firing of one window. Count and global windows span from `-Infinity` to `Infinity`. */
export interface WindowInfo {
  /** The key whose records it holds. */
  readonly key: string;
  /** The first instant in the window, in epoch milliseconds. */
  readonly start: number;
  /** The first instant after the window, in epoch milliseconds. */
  readonly end: number;
  /** Whether this firing is before the window's end, at it, or after it. */
  readonly timing: ResultTiming;
}

/** What a window emits each time it fires. */
export interface WindowResult<V> extends WindowInfo {
  /** What `aggregate`, `reduce` or `process` made of the window's records. */
  readonly value: V;
}
