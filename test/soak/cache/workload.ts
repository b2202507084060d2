// The input that the cache workload adds to the bank's, and the types of its results: all that the job and the checker share.
import { createHash } from 'node:crypto';
import { Random } from '../../flink/support/random.js';

/** Keys that hold one number, so their cells fit the head cache and their writes can be deferred. */
const SMALL_KEYS = 10_000;
/** The first small keys get many changes, so that a key comes back within the turn that deferred its write. */
const BUSY_KEYS = 30;
/** Keys that grow past one page and are erased again, so they move into and out of the head cache. */
const CHANGING_KEYS = 40;
/** Keys whose list, map and timers each take several pages. */
const LARGE_KEYS = 24;
const MAP_KEYS = 120;
const TIMER_NAMES = 40;

/** A timer to set, which replaces any of the same name. */
export type Reminder = { name: string } & ({ afterMs: number } | { eventTime: number });

/** One record of the input: what to do to one key, in the order of these fields. */
export interface Change {
  /** The record's position in the only split. */
  number: number;
  key: string;
  /** Clears all the key's state, and does nothing else. Its timers stay. */
  erase?: true;
  /** Drops the older half of the list. */
  halve?: true;
  append?: string[];
  put?: [string, string][];
  remove?: string[];
  remind?: Reminder[];
  /** Both put the key's messages into its stash. While a retry waits, the key's state can be evicted. */
  trouble?: 'slow' | 'throws once';
}

export interface InventoryState {
  /** A hash of all changes and timers since the key was last erased, in their order. */
  history: number;
  items: string[];
  /** A timer deletes the entry of its own name. */
  labels: Map<string, string>;
}

/** What a handler emits: the change or the timer that it ran for, and a digest of all the state that it left. */
export type InventoryLine = { key: string; now: number; digest: string } & (
  | { number: number }
  | { timer: string; time: number }
);

/** Changes have even event times and timers odd ones, so the two never tie. */
export const eventTimeOf = (number: number): number => 1_700_000_000_000 + 2 * number;

export const extendHistory = (history: number, event: number): number => (history * 31 + (event % 1e9) + 1) % 1e12;

/** The order of a map's entries does not count. */
export function digestOf({ history, items, labels }: InventoryState): string {
  if (items.length === 0 && labels.size === 0) return String(history);
  const entries = Array.from(labels, ([key, label]) => `${key}=${label}`).sort();
  const hash = createHash('sha256').update(`${items}|${entries}`).digest('hex').slice(0, 12);
  return `${history}, ${items.length} items, ${labels.size} labels, ${hash}`;
}

/** The record at one position. It follows from the seed alone, so the split can be read again. */
export function changeAt(seed: string, number: number): Change {
  const random = new Random(`${seed}/changes/${number}`);
  const some = <T>(most: number, make: (at: number) => T): T[] =>
    Array.from({ length: random.int(1, most) }, (_, at) => make(at));
  const text = (at: number): string => `${number}.${at}`.padEnd(24, '-');
  const label = (at: number): [string, string] => [String(random.int(0, MAP_KEYS - 1)), text(at)];
  const reminder = (): Reminder => {
    const name = String(random.int(0, TIMER_NAMES - 1));
    return random.chance(0.3)
      ? { name, afterMs: random.int(50, 2500) }
      : { name, eventTime: eventTimeOf(number + random.int(1, 4000)) + 1 };
  };

  const kind = random.int(0, 99);
  if (kind < 93) {
    const key = `small-${random.int(0, (kind < 30 ? BUSY_KEYS : SMALL_KEYS) - 1)}`;
    const draw = random.int(0, 99);
    return { number, key, ...(draw < 4 && { erase: true }), ...(draw === 4 && { remind: [reminder()] }) };
  }
  if (kind < 97) {
    const key = `changing-${random.int(0, CHANGING_KEYS - 1)}`;
    return random.chance(0.3) ? { number, key, erase: true } : { number, key, append: some(40, text) };
  }
  const key = `large-${random.int(0, LARGE_KEYS - 1)}`;
  const draw = random.int(0, 99);
  if (draw < 2) return { number, key, erase: true };
  return {
    number,
    key,
    ...(draw >= 85 && { halve: true }),
    append: some(60, text),
    put: some(30, label),
    remove: some(8, (at) => label(at)[0]),
    remind: some(8, reminder),
    ...(draw < 24 && { trouble: draw < 6 ? 'slow' : 'throws once' }),
  };
}
