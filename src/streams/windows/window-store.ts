import type { TimeKind, Timer } from '../../timers/schedule.js';
import { cleanupTime } from './lateness.js';
import { OpenWindow, type WindowContext } from './open-window.js';

// Stored format: a window has up to two timers in the engine, `e<start>` in event time and `p<start>` by the clock.
// Each fires no later than the window next needs it. One that comes too soon is just set again, so a session that
// grows with every record leaves its timer alone.
const eventTimerOf = (start: number): string => `e${start}`;
const clockTimerOf = (start: number): string => `p${start}`;

/** Reads and writes one operator's windows, and keeps the engine's timers in step with them. */
export class WindowStore {
  constructor(
    readonly kind: TimeKind,
    private readonly latenessMs: number,
    private readonly inputEnds: () => boolean,
  ) {}

  find(ctx: WindowContext, start: number): OpenWindow | undefined {
    const stored = ctx.state.windows.get(start);
    if (!stored) return undefined;
    const window = new OpenWindow(ctx, this.kind, start, stored[0], stored);
    window.eventWake = this.nextInEventTime(window);
    window.clockWake = this.nextByClock(window);
    return window;
  }

  /** The window that an engine timer is for. That timer is used up. */
  woken(ctx: WindowContext, timer: Timer): OpenWindow | undefined {
    const window = this.find(ctx, Number(timer.name.slice(1)));
    if (window && timer.kind === 'event-time') window.eventWake = undefined;
    else if (window) window.clockWake = undefined;
    return window;
  }

  /** An event-time timer that is already due fires no sooner than `notBefore`. */
  save(window: OpenWindow, notBefore: number): void {
    const { ctx, start } = window;
    ctx.state.windows.set(start, window.toStored());
    const inEventTime = this.nextInEventTime(window);
    if (isSooner(inEventTime, window.eventWake)) {
      wakeBy(ctx, eventTimerOf(start), Math.max(inEventTime, notBefore), true, window.eventWake === undefined);
    }
    const byClock = this.nextByClock(window);
    if (isSooner(byClock, window.clockWake)) {
      wakeBy(ctx, clockTimerOf(start), byClock, false, window.clockWake === undefined);
    }
  }

  remove({ ctx, start }: OpenWindow): void {
    if (!ctx.state.windows.delete(start)) return;
    for (const name of [eventTimerOf(start), clockTimerOf(start)]) {
      if (ctx.timerAt(name) !== undefined) ctx.timers.cancel(name);
    }
  }

  /** When the window is removed, in its own kind of time. */
  removalTime({ end }: OpenWindow): number {
    return cleanupTime(end, this.latenessMs);
  }

  /** The event time of the window's next timer or of its removal. `Infinity` is the end of input. */
  nextInEventTime(window: OpenWindow): number | undefined {
    const removal = this.kind === 'event-time' ? this.removalTime(window) : Infinity;
    if (window.eventTimers.length > 0) return Math.min(window.eventTimers[0]!, removal);
    return removal < Infinity || this.inputEnds() ? removal : undefined;
  }

  /** The clock time of the window's next timer, postponed firing or removal. */
  nextByClock({ clockTimers, postponed, end }: OpenWindow): number | undefined {
    const timer = clockTimers.length > 0 ? clockTimers[0]! : Infinity;
    // The last instant must have passed, or a record in that very millisecond would open the window anew.
    if (this.kind === 'processing-time') return timer < end - 1 ? timer : end;
    const next = postponed ? Math.min(timer, postponed[0]) : timer;
    return next < Infinity ? next : undefined;
  }
}

function isSooner(time: number | undefined, wake: number | undefined): time is number {
  return time !== undefined && (wake === undefined || time < wake);
}

function wakeBy(ctx: WindowContext, name: string, time: number, eventTime: boolean, unset: boolean): void {
  if (unset || time < (ctx.timerAt(name) ?? Infinity)) ctx.setTimer(name, time, eventTime);
}
