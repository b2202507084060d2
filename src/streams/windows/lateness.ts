import { TerminalError } from '../../base/errors.js';
import type { ShelfContext } from './shelf.js';

export function eventTimeOf(ctx: ShelfContext): number {
  if (ctx.eventTime !== undefined) return ctx.eventTime;
  throw new TerminalError('The record has no event time, so it cannot be put in an event-time window.', {
    code: 'no-event-time',
  });
}

/** The watermark at which an event-time window is removed. */
export function cleanupTime(end: number, latenessMs: number): number {
  return end - 1 + latenessMs;
}

/** Whether a window is gone, or would be if it had ever held a record. */
export function isExpired(end: number, latenessMs: number, watermark: number): boolean {
  return cleanupTime(end, latenessMs) <= watermark;
}

/** Whether a record that no window took is late. If not, it fell between two sliding windows. */
export function isLate(time: number, latenessMs: number, watermark: number): boolean {
  return time + latenessMs <= watermark;
}
