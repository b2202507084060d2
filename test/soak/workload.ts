// The input of a run and the types of its results: all that the job and the checker have in common.
import { Random } from '../flink/support/random.js';

/**
 * Both run the bank. `bank` adds the actors of the folder `services`, and `cache` the actor, the tiny cache and the
 * small limits of the folder `cache`.
 */
export const WORKLOADS = ['bank', 'cache'] as const;
export type WorkloadName = (typeof WORKLOADS)[number];

export const JOB = 'soak';
export const SPLITS = ['a', 'b', 'c'];
export const ACCOUNTS = Array.from({ length: 60 }, (_, number) => String(number));
/** Event times are even and the gap is odd, so two sessions never merely touch. */
export const SESSION_GAP_MS = 1501;
export const OUT_OF_ORDER_MS = 400;
export const TOTAL_EVERY_MS = 10_000;

/** An account on a transfer's way, and what it does before it passes the money on. */
export interface Stop {
  account: string;
  /** Keeps the money until a timer fires. */
  holdMs?: number;
  /** Both put the message into its key's stash. */
  trouble?: 'slow' | 'throws once';
}

/** Money that goes round a cycle of accounts, each of which keeps 1, and ends where it began. */
export interface Transfer {
  split: string;
  number: number;
  time: number;
  amount: number;
  stops: Stop[];
}

/** Who sent a message, and its place among all that this sender sent. */
export interface Origin {
  sender: string;
  serial: number;
}

/** A line of an account's statement. */
export interface Booking extends Partial<Origin> {
  id: string;
  account: string;
  amount: number;
  line: number;
  balance: number;
  /** The job's clock, and the machine's. */
  now: number;
  trueNow: number;
}

/** A session of one account, or the total of a region's sessions. */
export interface WindowRow {
  key: string;
  start: number;
  end: number;
  value: number;
}

export interface AccountState {
  balance: number;
  lines: number;
  /** The ids of client deposits, in the order booked. */
  deposits: string[];
  held: Map<string, unknown>;
}

/** What a client asked for, and what it heard. Times are the driver's. */
export interface Request extends Origin {
  account: string;
  amount: number;
  durable: boolean;
  sentAt: number;
  acknowledgedAt?: number;
  reply?: { line: number; balance: number };
}

export const regionOf = (account: string): string => `region-${Number(account) % 4}`;
export const depositId = ({ sender, serial }: Origin): string => `${sender}/${serial}`;
export const bookingId = ({ split, number }: Transfer, stop: number, way: 'in' | 'out'): string =>
  `${split}-${number}/${stop}/${way}`;

/** The record at one place of a split. It follows from the seed alone, so a split can be read again. */
export function transferAt(seed: string, split: string, number: number): Transfer {
  const random = new Random(`${seed}/${split}/${number}`);
  const first = random.pick(ACCOUNTS);
  const between = Array.from({ length: random.int(1, 3) }, (): Stop => {
    const stop = { account: random.pick(ACCOUNTS) };
    const draw = random.int(0, 99);
    if (draw < 8) return { ...stop, holdMs: random.int(50, 1500) };
    if (draw < 12) return { ...stop, trouble: draw < 10 ? 'slow' : 'throws once' };
    return stop;
  });
  return {
    split,
    number,
    time: 1_700_000_000_000 + 100 * number + 2 * random.int(0, OUT_OF_ORDER_MS / 2),
    amount: random.int(10, 500),
    stops: [{ account: first }, ...between, { account: first }],
  };
}
