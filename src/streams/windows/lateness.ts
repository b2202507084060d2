import { TerminalError } from '../../base/errors.js';
import type { ItemStoreContext } from './item-store.js';

export function eventTimeOf(ctx: ItemStoreContext): number {
  if (ctx.eventTime !== undefined) return ctx.eventTime;
  throw new TerminalError('The record has no event time, so it cannot be put in an event-time window.', {
    code: 'no-event-time',
  });
}

/** The watermark at which an event-time window is removed. */
export function cleanupTime(end: number, latenessMs: number): number {
  return end - 1 + latenessMs;
}

/** Whether the watermark has reached a window's cleanup time, so that the window accepts no more records. */
export function isExpired(end: number, latenessMs: number, watermark: number): boolean {
  return cleanupTime(end, latenessMs) <= watermark;
}

/** Whether a record that no window accepted counts as late. If not, it fell into a gap between sliding windows. */
export function isLate(time: number, latenessMs: number, watermark: number): boolean {
  return time + latenessMs <= watermark;
}
