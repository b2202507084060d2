import type { KeyCell } from '../engine/key-cell.js';
import { Hold } from '../state/tables.js';
import { keyText } from './meters.js';
import { messagesOf, queueOf, type StalledCell } from './stalled-cell.js';
import type { FullKeys, HeldKeys, WaitingKeys } from './status.js';

/** Sums up one step's held keys on one worker, at the end of one period. */
export class HeldTally {
  private count = 0;
  private bytes = 0;
  private readonly waits = { resume: new WaitTally(), 'rate-limit': new WaitTally() };
  private readonly full = new WaitTally();

  /** `waitedMs` is the age of the key's oldest waiting work. */
  add(stalled: StalledCell, waitedMs: number): void {
    const { holding, waitsFor } = stalled;
    if (!holding && !waitsFor) return;
    this.count++;
    this.bytes += holding?.bytes ?? 0;
    if (waitsFor) this.waits[waitsFor].add(stalled, waitedMs);
    if (isFull(stalled)) this.full.add(stalled, waitedMs);
  }

  result(whenFull: Pick<FullKeys, 'refuses' | 'pausedSources'>): HeldKeys | null {
    const { count, bytes, waits } = this;
    if (count === 0) return null;
    const full = this.full.result();
    return {
      count,
      bytes,
      paused: waits.resume.result(),
      rateLimited: waits['rate-limit'].result(),
      full: full && { count: full.count, largest: full.largest, ...whenFull },
    };
  }
}

export const isFull = ({ holding }: StalledCell): boolean => (holding?.hold ?? Hold.none) > Hold.held;

class WaitTally {
  private readonly sums = { count: 0, messages: 0, bytes: 0, backlogBytes: 0, oldestWaitingMs: 0 };
  private largest: StalledCell | undefined;
  private watermarkHolder: { key: string; at: number } | undefined;

  add(stalled: StalledCell, waitedMs: number): void {
    const { sums } = this;
    const { cell, holding } = stalled;
    sums.count++;
    sums.messages += messagesOf(cell);
    sums.bytes += cell.backlogBytes;
    sums.backlogBytes += cell.backlogBytes - (holding?.bytes ?? 0);
    sums.oldestWaitingMs = Math.max(sums.oldestWaitingMs, waitedMs);
    if (cell.backlogBytes > (this.largest?.cell.backlogBytes ?? -1)) this.largest = stalled;
    const at = watermarkLimitOf(cell);
    if (at < cell.host.watermark && at < (this.watermarkHolder?.at ?? Infinity))
      this.watermarkHolder = { key: cell.key, at };
  }

  result(): WaitingKeys | null {
    const { sums, largest, watermarkHolder } = this;
    if (!largest) return null;
    return {
      ...sums,
      largest: queueOf(largest),
      holdsWatermark: watermarkHolder ? keyText(watermarkHolder.key) : null,
    };
  }
}

/** How far the cell lets its operator's output watermark go. */
function watermarkLimitOf(cell: KeyCell): number {
  return Math.min(cell.hasStash ? cell.stash.firstWatermark! : Infinity, (cell.earliestTimer(true) ?? Infinity) - 1);
}
