import type { Row, Rows } from '../state/rows.js';
import { TimeHeap } from './heap.js';

/**
 * A timer as stored. `cause` makes the ids of its output differ from those of an earlier timer with the same name and
 * time. `message` is set for a delayed message, which is a timer that delivers itself.
 */
export type StoredTimer = [at: number, eventTime: boolean, everyMs?: number, cause?: number, message?: Buffer];

/** Named timers have text as their key; delayed messages have a number. */
export type TimerRow = Row<StoredTimer>;

/** One key's timers. They are rows of its cell, with a heap per kind of time on top. */
export class TimerSet {
  private readonly byClock = new TimeHeap<TimerRow>();
  private readonly byEventTime = new TimeHeap<TimerRow>();

  constructor(private readonly rows: Rows<StoredTimer>) {
    this.rebuild();
  }

  find(name: string): TimerRow | undefined {
    return this.rows.find(name);
  }

  set(name: string | number, timer: StoredTimer): void {
    const old = this.rows.find(name);
    if (old && old.value[0] === timer[0] && old.value[1] === timer[1] && old.value[2] === timer[2]) return;
    if (old) this.rows.remove(old);
    this.push(this.rows.append(name, timer, null));
    // Replaced timers stay in the heaps until they surface, so a timer that is pushed back often would pile up.
    if (this.byClock.size + this.byEventTime.size > 2 * this.rows.size + 8) this.rebuild();
  }

  delay(message: Buffer, at: number, serial: number): void {
    let name = serial;
    while (this.rows.find(name)) name++;
    this.set(name, [at, false, 0, 0, message]);
  }

  cancel(name: string): void {
    const row = this.rows.find(name);
    if (row) this.rows.remove(row);
  }

  /** Removes a timer that has fired. A repeating one moves to its next time after `now`, skipping those it missed. */
  fired(row: TimerRow, now: number): void {
    const [at, , everyMs, cause] = row.value;
    this.rows.remove(row);
    if (!everyMs) return;
    const periods = Math.floor(Math.max(0, now - at) / everyMs) + 1;
    this.set(row.key as string, [at + periods * everyMs, false, everyMs, cause ?? 0]);
  }

  earliest(eventTime: boolean): TimerRow | undefined {
    const heap = eventTime ? this.byEventTime : this.byClock;
    while (heap.first && !heap.first.page) heap.pop();
    return heap.first;
  }

  /** The next timer to fire, if any is due. */
  due(watermark: number, now: number): TimerRow | undefined {
    const byClock = this.earliest(false);
    if (byClock && byClock.value[0] <= now) return byClock;
    const byEventTime = this.earliest(true);
    return byEventTime && byEventTime.value[0] <= watermark ? byEventTime : undefined;
  }

  private push(row: TimerRow): void {
    (row.value[1] ? this.byEventTime : this.byClock).push(row.value[0], row);
  }

  private rebuild(): void {
    this.byClock.clear();
    this.byEventTime.clear();
    for (const row of this.rows.all()) this.push(row);
  }
}
