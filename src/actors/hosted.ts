import { eventIndexOf } from '../state/tables.js';
import { DueIndex } from '../timers/due-index.js';
import type { KeyCell } from './key-cell.js';
import type { KeyGroup } from './key-group.js';
import type { OperatorRuntime } from './runtime.js';

/** One operator's share of one key group. */
export class Hosted {
  /** The cached cells by key. */
  readonly cells = new Map<string, KeyCell>();
  readonly stalled = new Set<KeyCell>();
  /** Only an operator that streams feed can have event-time timers. */
  readonly eventIndex: DueIndex | undefined;
  watermark = -Infinity;
  outputWatermark = -Infinity;

  constructor(
    readonly group: KeyGroup,
    readonly runtime: OperatorRuntime,
  ) {
    this.eventIndex = runtime.placement.fed ? new DueIndex(eventIndexOf(runtime.operator.id)) : undefined;
  }

  /** Lets the output watermark follow, short of unfired timers and waiting messages. Returns whether it moved. */
  advanceOutput(): boolean {
    if (this.outputWatermark === this.watermark) return false;
    let reached = Math.min(this.watermark, justBefore(this.eventIndex?.earliest));
    for (const cell of this.stalled) {
      const waiting = cell.hasStash ? Math.min(cell.stash.firstWatermark!, Number.MAX_VALUE) : Infinity;
      reached = Math.min(reached, waiting, justBefore(cell.earliestTimer(true)));
    }
    if (reached <= this.outputWatermark) return false;
    this.outputWatermark = reached;
    return true;
  }
}

function justBefore(time: number | undefined): number {
  return time === undefined ? Infinity : Math.min(time - 1, Number.MAX_VALUE);
}
