/** Whether a result came before its window's end, at that end, or afterwards as an update. */
export type ResultTiming = 'early' | 'on-time' | 'late';

/** One firing of one window. Count and global windows reach from `-Infinity` to `Infinity`. */
export interface WindowInfo {
  readonly key: string;
  /** The first instant in the window, in epoch milliseconds. */
  readonly start: number;
  /** The first instant after the window, in epoch milliseconds. */
  readonly end: number;
  readonly timing: ResultTiming;
}

/** What a window emits each time it fires. */
export interface WindowResult<V> extends WindowInfo {
  readonly value: V;
}
