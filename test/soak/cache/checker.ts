/*
 * Checks the inventory of the cache workload. It imports nothing of Keyloom.
 *
 * The input fixes the order of a key's changes, but not where its clock timers fall between them. So the checker takes
 * that order from the key's output, and replays it on plain objects. Each line must be the key's next change or a timer
 * that is set and due, and must carry the digest of the replayed state. At the end no change or timer may be left, and
 * the state in Redis must equal the replayed one.
 */
import { isDeepStrictEqual } from 'node:util';
import { CLOCK_TOLERANCE_MS, type Violation } from '../checker.js';
import {
  type Change,
  digestOf,
  eventTimeOf,
  extendHistory,
  type InventoryLine,
  type InventoryState,
} from './workload.js';

export interface InventoryResults {
  changes: Change[];
  /** In the order delivered. */
  lines: InventoryLine[];
  /** Of every key that has a change. Absent while the job runs. */
  state?: Map<string, InventoryState> | undefined;
}

const show = JSON.stringify;

/** Gives at most one violation for each key, since all that follows the first would differ too. */
export function checkInventory({ changes, lines, state }: InventoryResults): Violation[] {
  const [changesByKey, linesByKey] = [byKey(changes), byKey(lines)];
  const violations: Violation[] = [];
  for (const key of new Set([...changesByKey.keys(), ...linesByKey.keys()])) {
    const replay = new Replay(key, changesByKey.get(key) ?? []);
    const violation = replay.follow(linesByKey.get(key) ?? []) ?? (state && replay.compare(state.get(key)));
    if (violation) violations.push(violation);
  }
  return violations;
}

/** One key's state and timers, as they must be after the lines followed so far. */
class Replay {
  private state: InventoryState = { history: 0, items: [], labels: new Map() };
  private readonly timers = new Map<string, { time: number; isEventTime: boolean }>();
  /** How many of `changes` have been applied. */
  private applied = 0;

  constructor(
    private readonly key: string,
    private readonly changes: Change[],
  ) {}

  follow(lines: InventoryLine[]): Violation | undefined {
    for (const [at, line] of lines.entries()) {
      const violation = 'timer' in line ? this.fire(line) : this.change(line, () => lines.slice(at + 1));
      if (violation) return violation;
      const digest = digestOf(this.state);
      if (line.digest !== digest) return { kind: 'wrong', detail: `${show(line)} should have the digest ${digest}` };
    }
    const [change, [timer]] = [this.changes[this.applied], this.timers.keys()];
    if (change) return { kind: 'lost', detail: `change ${change.number} of ${this.key} is missing` };
    if (timer !== undefined) return { kind: 'lost', detail: `the timer ${timer} of ${this.key} has not fired` };
    return undefined;
  }

  compare(stored: InventoryState | undefined): Violation | undefined {
    if (isDeepStrictEqual(stored, this.state)) return undefined;
    return { kind: 'wrong', detail: `${this.key} holds ${stored && digestOf(stored)}, not ${digestOf(this.state)}` };
  }

  private change(line: InventoryLine & { number: number }, laterLines: () => InventoryLine[]): Violation | undefined {
    const at = this.changes.findIndex(({ number }) => number === line.number);
    if (at < 0) return { kind: 'wrong', detail: `${show(line)} is not in the input` };
    if (at < this.applied) return { kind: 'doubled', detail: `${show(line)} repeats a change` };
    const next = this.changes[this.applied++]!;
    if (next.number !== line.number) {
      const comesLater = laterLines().some((later) => 'number' in later && later.number === next.number);
      return { kind: comesLater ? 'reordered' : 'lost', detail: `change ${next.number} is not before ${show(line)}` };
    }
    // With one split, a record carries the watermark of the record before it, and the timers below that fire first.
    for (const [name, { time, isEventTime }] of this.timers) {
      if (isEventTime && time < eventTimeOf(next.number - 1))
        return { kind: 'reordered', detail: `the timer ${name} has not fired before ${show(line)}` };
    }
    this.apply(next, line.now);
    return undefined;
  }

  private apply(change: Change, now: number): void {
    if (change.erase) {
      this.state = { history: 0, items: [], labels: new Map() };
      return;
    }
    const { state } = this;
    state.history = extendHistory(state.history, change.number);
    if (change.halve) state.items.splice(0, Math.floor(state.items.length / 2));
    state.items.push(...(change.append ?? []));
    for (const [key, label] of change.put ?? []) state.labels.set(key, label);
    for (const key of change.remove ?? []) state.labels.delete(key);
    for (const each of change.remind ?? []) {
      const isEventTime = 'eventTime' in each;
      this.timers.set(each.name, { time: isEventTime ? each.eventTime : now + each.afterMs, isEventTime });
    }
  }

  private fire(line: InventoryLine & { timer: string; time: number }): Violation | undefined {
    const timer = this.timers.get(line.timer);
    if (timer?.time !== line.time) return { kind: 'wrong', detail: `${show(line)} is of a timer that is not set` };
    const next = this.changes[this.applied];
    const isEarly = timer.isEventTime
      ? next !== undefined && eventTimeOf(next.number) < timer.time
      : line.now < timer.time - CLOCK_TOLERANCE_MS;
    if (isEarly) return { kind: 'wrong', detail: `${show(line)} has fired early` };
    this.timers.delete(line.timer);
    this.state.history = extendHistory(this.state.history, line.time);
    this.state.labels.delete(line.timer);
    return undefined;
  }
}

function byKey<T extends { key: string }>(all: T[]): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const each of all) {
    if (groups.has(each.key)) groups.get(each.key)!.push(each);
    else groups.set(each.key, [each]);
  }
  return groups;
}
