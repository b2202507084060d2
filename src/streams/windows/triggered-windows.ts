import { dismissPromise } from '../../base/async/when-known.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { show } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { TerminalError } from '../../base/errors.js';
import type { TimeKind, Timer } from '../../timers/schedule.js';
import type { AssignerSpec } from './assigners.js';
import type { Contents } from './contents.js';
import type { Grid } from './grid.js';
import { eventTimeOf, isExpired, isLate } from './lateness.js';
import { OpenWindow, WINDOW_STATE, type WindowContext } from './open-window.js';
import type { ResultTiming } from './result.js';
import { SortedTimes } from './sorted-times.js';
import type { Trigger, TriggerAction, TriggerTimer } from './triggers.js';
import { WindowStore } from './window-store.js';

export interface WindowRules {
  readonly shape: AssignerSpec<unknown>;
  readonly contents: Contents;
  readonly trigger: Trigger;
  readonly latenessMs: number;
  readonly coalesceMs: number | undefined;
  inputEnds(): boolean;
}

/** Windows of any kind under any trigger. Each window has contents, trigger state and timers of its own. */
export class TriggeredWindows {
  readonly state = WINDOW_STATE;
  private readonly store: WindowStore;

  constructor(private readonly rules: WindowRules) {
    this.store = new WindowStore(rules.shape.time ?? 'event-time', rules.latenessMs, rules.inputEnds);
  }

  /** `item` is what the windows keep of `record`. */
  onRecord(ctx: WindowContext, item: unknown, record: unknown): void {
    const { shape, latenessMs } = this.rules;
    if (shape.time === undefined) {
      this.add(this.windowAt(ctx, -Infinity, Infinity), item, record);
      return;
    }
    const time = shape.time === 'event-time' ? eventTimeOf(ctx) : ctx.now;
    if (shape.by === 'grid') {
      if (this.addOnGrid(ctx, shape.grid, time, item, record)) return;
    } else {
      const session = this.sessionFor(ctx, time, time + shape.gapMs(record));
      if (session) {
        this.add(session, item, record);
        return;
      }
    }
    if (shape.time === 'event-time' && isLate(time, latenessMs, ctx.watermark)) ctx.late(record);
  }

  onTimer(ctx: WindowContext, timer: Timer): void {
    const window = this.store.woken(ctx, timer);
    if (!window) return;
    if (timer.kind === 'event-time') {
      if (!this.runEventTimer(window, timer.time)) this.keep(window, -Infinity);
    } else if (!this.runClockTimer(window, timer.time)) {
      this.keep(window, ctx.watermark + 1);
    }
  }

  private addOnGrid(ctx: WindowContext, grid: Grid, time: number, item: unknown, record: unknown): boolean {
    const first = grid.firstAt(time);
    const last = grid.lastAt(time);
    let index = last;
    for (; index >= first && !this.isGone(ctx, grid.end(index)); index--) {
      // A reduce function may change the record that it is given.
      this.add(this.windowAt(ctx, grid.start(index), grid.end(index)), index > first ? clone(item) : item, record);
    }
    return index < last;
  }

  private windowAt(ctx: WindowContext, start: number, end: number): OpenWindow {
    return this.store.find(ctx, start) ?? new OpenWindow(ctx, this.store.kind, start, end);
  }

  private isGone(ctx: WindowContext, end: number): boolean {
    return this.rules.shape.time === 'event-time' && isExpired(end, this.rules.latenessMs, ctx.watermark);
  }

  /** Merges a proposed session with all that it overlaps or touches. Lateness counts only if there are none. */
  private sessionFor(ctx: WindowContext, start: number, end: number): OpenWindow | undefined {
    const starts = startsOf(ctx);
    const parts: OpenWindow[] = [];
    for (let at = starts.atOrBefore(end); at !== undefined; at = at > start ? starts.atOrBefore(at - 1) : undefined) {
      const part = this.store.find(ctx, at)!;
      if (part.end < start) break;
      parts.push(part);
    }
    if (parts.length === 0) {
      if (this.isGone(ctx, end)) return undefined;
      starts.add(start);
      return new OpenWindow(ctx, this.store.kind, start, end);
    }
    const latest = parts[0]!;
    if (latest.start <= start && end <= latest.end) return latest;
    parts.reverse();
    const merged = new OpenWindow(ctx, this.store.kind, Math.min(start, parts[0]!.start), Math.max(end, latest.end));
    this.merge(parts, merged, starts);
    return merged;
  }

  private merge(parts: OpenWindow[], merged: OpenWindow, starts: SortedTimes): void {
    const { contents, trigger } = this.rules;
    const states: unknown[] = [];
    for (const part of parts) {
      if (part.start === merged.start) {
        merged.eventWake = part.eventWake;
        merged.clockWake = part.clockWake;
      } else {
        this.store.remove(part);
        starts.delete(part.start);
      }
      if (part.state !== undefined) states.push(part.state);
      merged.postponed ??= part.postponed;
      if (part.held === undefined) continue;
      merged.held = merged.held === undefined ? part.held : contents.merge(merged.ctx, merged.held, part.held);
    }
    if (merged.start !== parts[0]!.start) starts.add(merged.start);
    // A session that is open again owes its update at its new end, not by the clock.
    if (merged.postponed && !merged.ended) merged.postponed = [Infinity, merged.postponed[1]];
    trigger.onMerge!(merged, states);
  }

  private add(window: OpenWindow, item: unknown, record: unknown): void {
    const { contents, trigger, coalesceMs, shape } = this.rules;
    const { ctx } = window;
    window.held = contents.add(ctx, window.held, item);
    const action = checkAction(trigger.onRecord(window, record));
    window.takeInState();
    if (action && action !== 'purge' && coalesceMs !== undefined && window.ended) {
      const until = Math.min(window.postponed?.[0] ?? Infinity, ctx.now + coalesceMs);
      window.postponed = [until, action === 'fire-and-purge'];
    } else if (action) {
      this.act(window, action, shape.by === 'count' ? 'on-time' : window.ended ? 'late' : 'early');
    }
    // As in Flink, a timer that a record sets in the past waits for the watermark to move.
    this.keep(window, ctx.watermark + 1);
  }

  /** Runs the window's first event-time timer, if it is due by `wake`. Returns whether the window is gone. */
  private runEventTimer(window: OpenWindow, wake: number): boolean {
    const time = this.store.nextInEventTime(window) ?? Infinity;
    if (time > wake) return false;
    if (time === Infinity && window.kind === 'processing-time') return this.runLastTimer(window);
    if (window.kind === 'event-time' && time === this.store.removalTime(window)) return this.runLastTimer(window);
    const waiting = window.eventTimers.slice(1);
    this.runTimer(window, time, 'event-time');
    // All event time has passed, so a trigger that always sets one more timer would never let this window end.
    if (window.watermark === Infinity && (window.end === Infinity || window.kind === 'processing-time')) {
      window.eventTimers = window.eventTimers.filter((at) => waiting.includes(at));
    }
    return false;
  }

  private runClockTimer(window: OpenWindow, wake: number): boolean {
    const time = this.store.nextByClock(window) ?? Infinity;
    if (time > wake) return false;
    if (window.kind === 'processing-time' && time === window.end) return this.runLastTimer(window);
    if (window.postponed?.[0] === time) this.firePostponed(window);
    else this.runTimer(window, time, 'processing-time');
    return false;
  }

  private runLastTimer(window: OpenWindow): true {
    this.runTimer(window, this.store.removalTime(window), window.kind);
    this.firePostponed(window);
    this.act(window, 'purge', 'late');
    if (this.rules.shape.by === 'gap') startsOf(window.ctx).delete(window.start);
    this.store.remove(window);
    return true;
  }

  private runTimer(window: OpenWindow, time: number, kind: TimeKind): void {
    const last = window.end - 1;
    const timer: TriggerTimer = { time, kind, isEnd: kind === window.kind && time === last };
    const isAfterEnd = kind === window.kind ? time > last : window.ended && !window.eventTimers.includes(last);
    const timing = timer.isEnd ? 'on-time' : isAfterEnd ? 'late' : 'early';
    window.cancelTimer(time, kind);
    const { eventTimers, clockTimers } = window;
    const state = clone(window.state);
    let action: TriggerAction | undefined;
    try {
      enterUserCode();
      action = checkAction(this.rules.trigger.onTimer?.(window, timer));
      window.takeInState();
    } catch (error) {
      Object.assign(window, { state, eventTimers, clockTimers });
      window.ctx.deadLetter({ key: window.key, start: window.start, end: window.end, timing }, error);
      return;
    }
    if (action) this.act(window, action, timing);
  }

  private firePostponed(window: OpenWindow): void {
    if (window.postponed) this.act(window, window.postponed[1] ? 'fire-and-purge' : 'fire', 'late');
  }

  private act(window: OpenWindow, action: TriggerAction, timing: ResultTiming): void {
    const { contents } = this.rules;
    const { ctx, start, end, postponed } = window;
    window.postponed = undefined;
    // A firing that is owed comes before the records that it is owed for are purged.
    if (window.held !== undefined && (action !== 'purge' || postponed)) {
      const time = end === Infinity ? ctx.eventTime : end - 1;
      window.held = contents.fire(ctx, window.held, { key: ctx.key, start, end, timing }, time);
    }
    if (window.held !== undefined && action !== 'fire') {
      contents.drop(ctx, window.held);
      window.held = undefined;
    }
  }

  /** An empty session still has its extent, but any other empty window is as good as none. */
  private keep(window: OpenWindow, notBefore: number): void {
    if (window.isBlank && this.rules.shape.by !== 'gap') this.store.remove(window);
    else this.store.save(window, notBefore);
  }
}

/** The starts of a key's sessions. Call it before adding or removing one, and then keep it in step. */
function startsOf(ctx: WindowContext): SortedTimes {
  return ctx.memo(() => new SortedTimes(ctx.state.windows.entries().map(([start]) => start)));
}

function checkAction(action: unknown): TriggerAction | undefined {
  if (action === undefined || action === 'fire' || action === 'purge' || action === 'fire-and-purge') return action;
  const returned = dismissPromise(action) ? 'a promise' : show(action);
  throw new TerminalError(
    `The trigger returned ${returned}, but it must return 'fire', 'purge', 'fire-and-purge' or nothing.`,
    { code: 'invalid-trigger' },
  );
}
