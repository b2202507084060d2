import { plainStateOf, type StateOwner } from '../../actors/read-state.js';
import { isTerminal, type TerminalError } from '../../base/errors.js';
import type { Cell } from '../../state/cell.js';

/** What a scan has found under a key. It has neither `state` nor `error` if the key holds no state. */
export interface KeyState {
  readonly key: string;
  readonly state?: Record<string, unknown>;
  readonly error?: TerminalError;
  /** The size of what was read for it. */
  readonly bytes: number;
}

/** The state of a loaded cell. Timers, waiting messages and expired values do not count as state. */
export function keyStateOf(owner: StateOwner, cell: Cell, now: number): KeyState {
  const { key, layout, bytes } = cell;
  cell.expire(now);
  const isHeld = ({ slot }: { slot: number }): boolean => cell.holds(slot);
  if (!layout.declared.some(isHeld) && !layout.otherVersions.some(isHeld)) return { key, bytes };
  try {
    return { key, state: plainStateOf(owner, cell), bytes };
  } catch (error) {
    return unreadable(key, error);
  }
}

/** Keeps an error that concerns only this key, and throws any other. */
export function unreadable(key: string, error: unknown): KeyState {
  if (!isTerminal(error)) throw error;
  return { key, error, bytes: 0 };
}
