import type { OperatorContext } from '../../actors/operator.js';
import { show } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { TerminalError } from '../../base/errors.js';
import { type MapState, map, raw, type StateField } from '../../state/fields.js';
import type { TimeKind } from '../../timers/schedule.js';
import { SHELF_STATE, type ShelfState } from './shelf.js';
import type { TriggerContext } from './triggers.js';

/** Ascending, and never changed in place. */
type Times = readonly number[];
const NO_TIMES: Times = [];

/** A late firing that has been put off, so that it covers further late records too. */
export type Postponed = readonly [until: number, purge: boolean];

/** A stored format. The last three are left out when they are all empty. */
export type StoredWindow = readonly [
  end: number,
  held: unknown,
  eventTimers: Times,
  clockTimers?: Times,
  triggerState?: unknown,
  postponed?: Postponed,
];

export type WindowState = ShelfState & { windows: StateField<MapState<number, StoredWindow>> };
export type WindowContext = OperatorContext<WindowState>;

/** Windows are stored by their start. */
export const WINDOW_STATE: WindowState = { windows: raw(map()), ...SHELF_STATE };

/** One attempt's working copy of a window, which is also what its trigger sees. */
export class OpenWindow implements TriggerContext {
  held: unknown;
  state: unknown;
  eventTimers: Times;
  clockTimers: Times;
  postponed: Postponed | undefined;
  /** Times by which the engine's timers for this window are known to fire, if it has any. */
  eventWake: number | undefined;
  clockWake: number | undefined;

  constructor(
    readonly ctx: WindowContext,
    readonly kind: TimeKind,
    readonly start: number,
    readonly end: number,
    stored?: StoredWindow,
  ) {
    this.held = stored?.[1];
    this.eventTimers = stored?.[2] ?? NO_TIMES;
    this.clockTimers = stored?.[3] ?? NO_TIMES;
    this.state = clone(stored?.[4]);
    this.postponed = stored?.[5];
  }

  get key(): string {
    return this.ctx.key;
  }

  get watermark(): number {
    return this.ctx.watermark;
  }

  get now(): number {
    return this.ctx.now;
  }

  get eventTime(): number | undefined {
    return this.ctx.eventTime;
  }

  get ended(): boolean {
    return this.kind === 'event-time' && this.end - 1 <= this.ctx.watermark;
  }

  get isBlank(): boolean {
    return this.held === undefined && this.eventTimers.length === 0 && this.isPlain;
  }

  setTimer(time: number, kind: TimeKind = this.kind): void {
    const times = this.timesOf(kind);
    if (!Number.isFinite(time) && (time !== Infinity || kind !== 'event-time')) {
      throw refusal(`${show(time)} is not a time in epoch milliseconds`);
    }
    const at = Math.ceil(time) + 0;
    if (times.length === 0) this.setTimes(kind, [at]);
    else if (!times.includes(at)) this.setTimes(kind, times.toSpliced(times.findLastIndex((t) => t < at) + 1, 0, at));
  }

  cancelTimer(time: number, kind: TimeKind = this.kind): void {
    const times = this.timesOf(kind);
    const index = times.indexOf(Math.ceil(time));
    if (index >= 0) this.setTimes(kind, times.toSpliced(index, 1));
  }

  /** Checks the state that a trigger has left, and cuts its ties to the trigger's objects. */
  takeInState(): void {
    if (this.state !== undefined) this.state = this.ctx.copy(this.state, "The trigger's state");
  }

  toStored(): StoredWindow {
    const { end, held, eventTimers } = this;
    if (this.isPlain) return [end, held, eventTimers];
    return [end, held, eventTimers, this.clockTimers, this.state, this.postponed];
  }

  private get isPlain(): boolean {
    return this.state === undefined && this.clockTimers.length === 0 && this.postponed === undefined;
  }

  private timesOf(kind: TimeKind): Times {
    if (kind === 'event-time') return this.eventTimers;
    if (kind === 'processing-time') return this.clockTimers;
    throw refusal(`its kind is ${show(kind)}, not 'event-time' or 'processing-time'`);
  }

  private setTimes(kind: TimeKind, times: Times): void {
    if (kind === 'event-time') this.eventTimers = times;
    else this.clockTimers = times;
  }
}

function refusal(reason: string): TerminalError {
  return new TerminalError(`The trigger's timer is invalid: ${reason}.`, { code: 'invalid-timer' });
}
