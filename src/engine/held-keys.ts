/*
 * Keeps one bad key from filling the job's backlog. A key of an actor or a `process` step is _held_ from when it waits
 * for a retry, a resume or a rate limit until nothing waits for it any more. Its waiting messages then count against a
 * bound of its own, and against a budget that all held keys of the worker share. Past its bound the key is _full_, and
 * is listed in an index by which clients and sources know to stop. What does not fit the budget is backlog again.
 * A key that is merely slow is held if it is an actor's and has a long queue, or if its operator sets `maxWaitingBytes`
 * or `jobRateLimit`.
 */
import type { Program } from '../actors/operator.js';
import { show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import { Hold } from '../state/tables.js';
import type { KeyCell } from './key-cell.js';

/**
 * This much of each held key stays in the backlog. An outage that stalls very many keys therefore still pauses the
 * input, and a job with a held key never seems to be drained.
 */
const COUNTED_BYTES = 2048;
/** Once half of the budget is used, no key's bound is higher than this. The other half is for messages on their way. */
const TIGHT_BOUND_BYTES = 64 * 1024;
/** An actor's key is held once its own queue takes this share of `maxBacklogBytes`. */
const LONG_QUEUE_SHARE = 0.25;
/** A full key takes messages again below this share of its bound, so that it does not change with every message. */
const REOPEN_SHARE = 0.75;

/** How a stalled key is held, and how many of its `backlogBytes` the backlog leaves out. */
export interface Holding {
  readonly hold: Hold;
  readonly bytes: number;
}

export const NOT_HELD: Holding = { hold: Hold.none, bytes: 0 };

/** The bytes that wait for the held keys of one worker. */
export class HeldBudget {
  bytes = 0;
  readonly maxBytes: number;
  private wasTight = false;

  /** Without `isOn` no key is held, because workers of format 1 would never take a key off the index of full ones. */
  constructor(
    private readonly program: Program,
    private readonly isOn: boolean,
  ) {
    const bounds = Array.from(program.operators.values(), ({ operator }) => operator.policy.waiting?.maxBytes ?? 0);
    this.maxBytes = program.maxHeldBytes ?? Math.max(8 * program.maxBacklogBytes, 4 * Math.max(0, ...bounds));
  }

  /** Whether the keys' bounds have gone back up since the last call. */
  hasEased(): boolean {
    const { wasTight } = this;
    this.wasTight = this.bytes > this.maxBytes / 2;
    return wasTight && !this.wasTight;
  }

  /** A key from an earlier owner stays out of the backlog whatever the budget, or a takeover could stop the job. */
  adopt(cell: KeyCell, hold: Hold): Holding {
    if (hold === Hold.none) return NOT_HELD;
    const bytes = Math.max(0, cell.backlogBytes - COUNTED_BYTES);
    this.bytes += bytes;
    return { hold, bytes };
  }

  /** Recounts a cell that has just been written, and whose `backlogBytes` are up to date. */
  update(cell: KeyCell, before: Holding): Holding {
    const { waiting } = cell.host.runtime.operator.policy;
    if (!this.isOn || !waiting || cell.backlogBytes === 0 || !(before.hold !== Hold.none || this.hasCause(cell))) {
      this.bytes -= before.bytes;
      return NOT_HELD;
    }
    const room = Math.max(0, this.maxBytes - this.bytes);
    const bytes = Math.min(Math.max(0, cell.backlogBytes - COUNTED_BYTES), before.bytes + room);
    this.bytes += bytes - before.bytes;
    const { maxBytes = this.program.maxBacklogBytes, refuses } = waiting;
    const isTight = this.bytes > this.maxBytes / 2;
    this.wasTight ||= isTight;
    const bound = isTight ? Math.min(maxBytes, TIGHT_BOUND_BYTES) : maxBytes;
    const isFull = (cell.hasStash ? cell.stash.bytes : 0) > (before.hold > Hold.held ? REOPEN_SHARE * bound : bound);
    return { hold: isFull ? (refuses ? Hold.fullAndRefusing : Hold.fullAndWaiting) : Hold.held, bytes };
  }

  private hasCause(cell: KeyCell): boolean {
    const { handlers, policy } = cell.host.runtime.operator;
    if (policy.waiting!.maxBytes !== undefined) return true;
    if (this.maxBytes === 0) return false;
    if (cell.retry !== undefined || cell.isPaused || policy.jobRate !== undefined) return true;
    return handlers !== undefined && cell.backlogBytes > LONG_QUEUE_SHARE * this.program.maxBacklogBytes;
  }
}

export function keyFull(operator: string, key: string): TerminalError {
  return new TerminalError(
    `The key ${show(key)} of '${operator}' is full, so the message was refused: too many wait for it. It may be retrying, paused or rate-limited.`,
    { code: 'key-full' },
  );
}
