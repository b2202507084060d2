import { eventIndexOf } from '../state/tables.js';
import { DueIndex } from '../timers/due-index.js';
import { HeadCache } from './cache/head-cache.js';
import type { CellGroup, CellHost, KeyCell } from './key-cell.js';
import type { OperatorRuntime } from './runtime.js';

/** One operator's share of one key group. */
export class GroupOperator implements CellHost {
  /** The cells that stay in the heap, or have to be fetched. */
  readonly cells = new Map<string, KeyCell>();
  /** The cells just made from `heads`. They have a short-lived map of their own, or `cells` would keep them alive. */
  transientByKey: Map<string, KeyCell> | undefined;
  readonly heads = new HeadCache();
  readonly stalled = new Set<KeyCell>();
  /** Only an operator that streams feed can have event-time timers. */
  readonly eventIndex: DueIndex | undefined;
  watermark = -Infinity;
  outputWatermark = -Infinity;

  constructor(
    readonly group: CellGroup,
    readonly runtime: OperatorRuntime,
  ) {
    this.eventIndex = runtime.placement.fed ? new DueIndex(eventIndexOf(runtime.operator.id)) : undefined;
  }

  cellOf(key: string): KeyCell | undefined {
    return this.cells.get(key) ?? this.transientByKey?.get(key);
  }

  addTransient(cell: KeyCell): void {
    this.transientByKey ??= new Map();
    this.transientByKey.set(cell.key, cell);
  }

  /** Lets the output watermark follow, short of unfired timers and waiting messages. Returns whether it moved. */
  advanceOutput(): boolean {
    if (this.outputWatermark === this.watermark) return false;
    let reached = Math.min(this.watermark, justBefore(this.eventIndex?.earliest));
    for (const cell of this.stalled) {
      // Nobody knows which timers and messages a damaged cell has.
      if (cell.isAnnex) return false;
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
