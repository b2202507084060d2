import { splitTask } from '../../dispatcher/tasks.js';
import type { SplitPosition } from '../../streams/split-position.js';

/** Gives the position of a split by the name of its task. */
export type SplitAt = (task: string) => SplitPosition;

const standIn = (status: SplitPosition['status'], watermark: number): SplitPosition => ({
  reader: undefined,
  records: 0,
  watermark,
  status,
});

/**
 * The splits of one source. Each is waiting, watched or finished, and only the watched ones cost the coordinator
 * anything in a round, so a source of many small splits takes time in proportion to their number.
 */
export class SourceSplits {
  /** Those whose positions may change, which every survey reads. */
  readonly watched = new Set<string>();
  /** Those that nobody has been given yet, in their order. */
  private readonly waiting = new Set<string>();
  /** Those that are to retire. They stay watched, but nobody is given them. */
  readonly leaving = new Set<string>();
  /** The highest watermark of the splits that have finished or retired. */
  private highest = -Infinity;

  /** `known` tells for each split whether it appeared after the first listing. */
  constructor(
    private readonly id: string,
    readonly known: Map<string, boolean>,
    hasBegun: (task: string) => boolean,
  ) {
    for (const split of known.keys()) (hasBegun(this.taskOf(split)) ? this.watched : this.waiting).add(split);
  }

  taskOf(split: string): string {
    return splitTask(this.id, split);
  }

  add(split: string, discovered: boolean): void {
    this.known.set(split, discovered);
    this.waiting.add(split);
  }

  beginLeaving(split: string): void {
    this.waiting.delete(split);
    this.watched.add(split);
    this.leaving.add(split);
  }

  remove(split: string): void {
    for (const set of [this.known, this.watched, this.leaving]) set.delete(split);
  }

  /** Counts the last watermark of a split that is no longer watched. */
  noteWatermark(watermark: number): void {
    this.highest = Math.max(this.highest, watermark);
  }

  /** Stops watching the splits that are done, as of positions whose records have all reached their mailboxes. */
  dropFinished(deliveredAt: SplitAt, splitAt: SplitAt): void {
    for (const split of this.watched) {
      const { status, watermark, records } = deliveredAt(this.taskOf(split));
      if (status !== 'done' || this.leaving.has(split)) continue;
      // What was delivered may be of an earlier split with this name.
      const latest = splitAt(this.taskOf(split));
      if (latest.status !== 'done' || latest.records !== records) continue;
      this.watched.delete(split);
      this.noteWatermark(watermark);
    }
  }

  unfinished(splitAt: SplitAt): string[] {
    return [...this.watched].filter((split) => splitAt(this.taskOf(split)).status !== 'done').concat([...this.waiting]);
  }

  /** The splits to read now, which are watched from here on. */
  toRead(splitAt: SplitAt, limit: number): string[] {
    const chosen: string[] = [];
    for (const split of this.watched) {
      const { status, records } = splitAt(this.taskOf(split));
      // A split that has begun must go on whatever the limit, since others may be waiting to align with it.
      if (status !== 'done' && !this.leaving.has(split) && (chosen.length < limit || records > 0)) chosen.push(split);
    }
    for (const split of this.waiting) {
      if (chosen.length >= limit) break;
      this.waiting.delete(split);
      this.watched.add(split);
      chosen.push(split);
    }
    return chosen;
  }

  /** The positions of the watched splits, one that stands for all finished ones, and one for all that wait or are expected. */
  channels(splitAt: SplitAt, expectsMore: boolean): SplitPosition[] {
    return [
      ...Array.from(this.watched, (split) => splitAt(this.taskOf(split))),
      standIn('done', this.highest),
      ...(this.waiting.size > 0 || expectsMore ? [standIn('unknown', -Infinity)] : []),
    ];
  }
}
