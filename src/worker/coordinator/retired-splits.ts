import { splitTask } from '../../dispatcher/tasks.js';
import type { SplitFate } from '../../streams/source.js';
import { decodeSplitPosition, encodeSplitPosition, type SplitPosition } from '../../streams/split-position.js';
import type { PositionEdit } from './decision-writer.js';

/** The position under this name sums up a source's forgotten splits, and holds its newest era. */
export const SUMMARY = '$retired';
const MAX_MISSING = 100;

const NEW_SPLIT: SplitPosition = { reader: undefined, records: 0, watermark: -Infinity, status: 'unknown' };
const bytesOf = (position: SplitPosition): Buffer => Buffer.from(encodeSplitPosition(position));

/**
 * The stored positions of one source that belong to no known split, and the way in which they are forgotten.
 *
 * A message's id comes from its split's name and era and its number in the split. It must be the same after a restore,
 * and must not come again when a forgotten name does. So forgetting takes two steps:
 *
 * 1. The reader's position is cleared, but the era and the count stay. A split that comes back now counts on from there.
 * 2. Once a complete checkpoint holds a later era, the position is deleted. New splits get the era of the last complete
 *    checkpoint, which is the one that they would get again after a restore.
 */
export class RetiredSplits {
  /** By split, oldest first. Without a fate, the source has yet to be asked. */
  private readonly retired = new Map<string, { stored: Buffer; fate: SplitFate | undefined }>();
  private summary: SplitPosition = { ...NEW_SPLIT, status: 'done' };
  private storedSummary: Buffer | undefined;
  /** The era that the last complete checkpoint holds. */
  private safeEra = 0;
  /** Whether `forget` may find work. */
  private isDue = false;

  constructor(private readonly id: string) {}

  get size(): number {
    return this.retired.size;
  }

  /** Whether a newer era waits for a checkpoint. */
  get awaitsCheckpoint(): boolean {
    return (this.summary.era ?? 0) > this.safeEra;
  }

  get unjudged(): string[] {
    return [...this.retired].flatMap(([split, { fate }]) => (fate ? [] : [split]));
  }

  /** Takes in a stored position, and returns its watermark. */
  add(split: string, stored: Buffer, fate?: SplitFate): number {
    const position = decodeSplitPosition(stored);
    if (split === SUMMARY) [this.summary, this.storedSummary] = [position, stored];
    else this.retired.set(split, { stored, fate: position.reader === undefined ? 'deleted' : fate });
    this.isDue = true;
    return position.watermark;
  }

  judge(split: string, fate: SplitFate): void {
    const entry = this.retired.get(split);
    if (entry) entry.fate ??= fate;
    this.isDue = true;
  }

  /** Gives up the oldest of the missing splits, beyond the number that is kept. */
  limitMissing(): void {
    const missing = [...this.retired.values()].filter(({ fate }) => fate === 'missing');
    for (const entry of missing.slice(0, -MAX_MISSING)) entry.fate = 'deleted';
    this.isDue ||= missing.length > MAX_MISSING;
  }

  /** Without a summary, the job takes no checkpoints, and the newest era counts at once. */
  checkpointed(summary: SplitPosition = this.summary): void {
    const { era = 0 } = summary;
    this.isDue ||= era !== this.safeEra;
    this.safeEra = era;
  }

  /** What a split needs stored as it becomes known. */
  admit(split: string): PositionEdit[] {
    if (this.retired.delete(split) || !this.summary.era) return [];
    const position = bytesOf({ ...NEW_SPLIT, era: this.safeEra });
    return [{ task: splitTask(this.id, split), expected: undefined, position }];
  }

  /** The next step of forgetting for each deleted split. */
  forget(): PositionEdit[] {
    if (!this.isDue) return [];
    this.isDue = false;
    const edits: PositionEdit[] = [];
    const { summary } = this;
    for (const [split, entry] of this.retired) {
      if (entry.fate !== 'deleted') continue;
      const { reader, records, watermark, era = 0 } = decodeSplitPosition(entry.stored);
      const edit = { task: splitTask(this.id, split), expected: entry.stored };
      summary.watermark = Math.max(summary.watermark, watermark);
      summary.era = Math.max(summary.era ?? 0, era + 1);
      if (era < this.safeEra) {
        summary.records += records;
        this.retired.delete(split);
        edits.push({ ...edit, position: undefined });
      } else if (reader !== undefined) {
        entry.stored = bytesOf({ ...NEW_SPLIT, records, era });
        edits.push({ ...edit, position: entry.stored });
      }
    }
    const position = bytesOf(summary);
    if (summary.era && !this.storedSummary?.equals(position)) {
      edits.push({ task: splitTask(this.id, SUMMARY), expected: this.storedSummary, position });
      this.storedSummary = position;
    }
    return edits;
  }
}
