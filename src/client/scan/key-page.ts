import { entryOf } from '../../streams/definition.js';
import { readWindows } from '../../streams/windows/read-windows.js';
import type { JobView } from '../job-view.js';
import { readJob, type WaitOptions } from '../read-job.js';
import { stateOwnerOf } from '../state-owner.js';
import { KeyScanner } from './key-scanner.js';
import type { KeyState } from './key-state.js';
import { cursorOf, type Place, type ScanPosition, START } from './position.js';
import { matcherOf, type StateFilter } from './state-filter.js';

/** A page ends early at about this size, since the worker holds it in memory. */
const MAX_PAGE_BYTES = 4 * 1024 * 1024;
/** A page ends early after about this long, so that a search for rare keys answers in time. */
const MAX_PAGE_MS = 2000;

/** Which keys of an actor or a step to list, without the job's code. */
export interface KeyQuery {
  readonly operator: string;
  readonly prefix: string;
  readonly filter?: StateFilter;
  readonly after?: ScanPosition;
}

/** A key with its state, or with the reason why that cannot be read. */
export interface KeyEntry {
  key: string;
  state?: Record<string, unknown>;
  error?: { code: string; message: string };
}

/** Some keys in a scan's order. */
interface KeyPage {
  keys: KeyEntry[];
  /** The cursor of the next page, unless the scan has ended. */
  next?: string;
}

/** The keys that match a query, batch by batch. */
export async function* listKeys(job: JobView, query: KeyQuery, options: WaitOptions): AsyncGenerator<KeyEntry[]> {
  const entryFor = await selectorOf(job, query, options);
  for await (const batch of new KeyScanner(job, query.operator, { ...query, ...options }).batches()) {
    yield batch.flatMap((found) => entryFor(found) ?? []);
  }
}

/** Up to `limit` keys that match a query. A page may be short, or even empty, although more keys follow. */
export async function readKeyPage(
  job: JobView,
  query: KeyQuery,
  limit: number,
  options: WaitOptions,
): Promise<KeyPage> {
  const deadline = performance.now() + MAX_PAGE_MS;
  const entryFor = await selectorOf(job, query, options);
  const scanner = new KeyScanner(job, query.operator, { ...query, ...options });
  const keys: KeyEntry[] = [];
  const start = query.after ?? START;
  /** The place after the last key that was looked at, if the page may end there. */
  let last: Place | undefined;
  let bytes = 0;
  for await (const batch of scanner.batches()) {
    for (const found of batch) {
      const entry = entryFor(found);
      // A full page ends only at the next match, so that the last page has no `next`.
      if (entry && last && (keys.length >= limit || bytes >= MAX_PAGE_BYTES)) {
        return { keys, next: cursorOf(scanner.positionAfter(last)) };
      }
      last = found.place;
      if (!entry) continue;
      keys.push(entry);
      bytes += found.bytes + found.key.length;
    }
    const position = scanner.positionAfter();
    const hasMoved = position.group !== start.group || position.rank !== start.rank;
    const isBetweenRanks = last !== undefined || keys.length === 0;
    if (hasMoved && isBetweenRanks && position.group < position.keyGroups && performance.now() > deadline) {
      return { keys, next: cursorOf(position) };
    }
  }
  return { keys };
}

/**
 * Returns a function that gives the entry of a key, or `undefined` if the query leaves it out. A key that cannot be
 * read is never left out, since it might match. The state of a window step is its open windows.
 */
async function selectorOf(
  job: JobView,
  { operator, filter }: KeyQuery,
  options: WaitOptions,
): Promise<(found: KeyState) => KeyEntry | undefined> {
  const owner = await readJob(job, 'keys', options, async () => stateOwnerOf(job, operator, 'A list of keys'));
  const windows = entryOf(job.definition.outlines, operator)?.windows;
  const matches = filter && matcherOf(filter, owner, windows ? ['windows'] : Object.keys(owner.state));
  return ({ key, state: stored, error }) => {
    if (error) return { key, error: { code: error.code ?? 'unreadable', message: error.message } };
    const state = stored && windows ? { windows: readWindows(windows, stored) } : stored;
    return state && (!matches || matches(state)) ? { key, state } : undefined;
  };
}
