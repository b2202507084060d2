import { TerminalError } from '../base/errors.js';
import { delayedKeyOf, type TimerRow } from '../timers/timer-set.js';
import type { KeyCell } from './key-cell.js';
import { rejectCalls } from './replies.js';
import { decodeStored, isDecodable } from './stash.js';

/** Cancels the key's delayed message with this name, and returns whether there was one. */
export function cancelNamed(cell: KeyCell, name: string): boolean {
  const row = cell.hasTimers ? cell.timers.find(delayedKeyOf(name)) : undefined;
  if (!row?.value[4]) return false;
  cancel(cell, [row]);
  return true;
}

/** Cancels the delayed messages that the key has sent to itself, and returns whether there were any. */
export function cancelOwn(cell: KeyCell): boolean {
  const isOwn = ({ value }: TimerRow): boolean => isDecodable(value[4]!) && !!decodeStored(value[4]!).request?.isOwn;
  const rows = cell.hasTimers ? cell.timers.delayed().filter(isOwn) : [];
  cancel(cell, rows);
  return rows.length > 0;
}

export function cancelAll(cell: KeyCell): void {
  if (cell.hasTimers) cancel(cell, cell.timers.delayed());
}

function cancel(cell: KeyCell, rows: TimerRow[]): void {
  if (rows.length === 0) return;
  const error = new TerminalError('The delayed message was cancelled or replaced before it ran.', {
    code: 'cancelled',
  });
  rejectCalls(
    cell,
    rows.map(({ value }) => value[4]!),
    error,
  );
  for (const { key } of rows) cell.timers.cancel(key as string | number);
}
