import { decodeSmall } from '../base/encoding/codec.js';
import type { Cell } from './cell.js';
import { checkHead, DamagedState } from './damage.js';

/** How many page fields are named in one fetch. */
const PAGES_PER_FETCH = 8192;
/** How many bytes are fetched at a time when pages are only being counted. */
const PROBE_BYTES = 4 * 1024 * 1024;
const MIN_PROBE_PAGES = 64;

export interface FieldRequest {
  group: number;
  fields: string[];
}

export interface FetchOptions {
  /**
   * Lets the fetch stop at about this size. An answer then has fewer values than its request has fields, or none. The
   * first field of the first request is always answered.
   */
  maxBytes?: number;
  /** Reads all of a shard's fields atomically, whatever their size, so that no commit falls between two of them. */
  isAtomic?: boolean;
}

/**
 * Fetches fields of the groups' state tables, or of `table`. Returns a list of values for each request, in the same
 * order.
 */
export type FetchFields = (
  requests: FieldRequest[],
  table?: string,
  options?: FetchOptions,
) => Promise<(Buffer | undefined)[][]>;

/** The callbacks and the size limit of `loadCells`. */
export interface LoadOptions<C> {
  /** No further cell is begun after about this size. The first cell is always loaded, and none is loaded in part. */
  maxBytes?: number;
  onLoaded?(cell: C, head: Buffer | undefined): void;
  /** If this is not given, `loadCells` throws the damage. The cell may be partly filled. */
  onDamaged?(cell: C, damage: DamagedState): void;
}

/** A cell whose head has been fetched, and whose pages have not. */
interface Paged<C> {
  group: number;
  cell: C;
  head: Buffer;
  count: number;
}

/** How many pages a stored head says that its cell has. Throws `DamagedState` if it cannot be decoded. */
export function pageCountOf(cell: Cell, head: Buffer): number {
  return decodeHead(cell, head)[0];
}

/** Fills an empty cell from its stored head and pages, or throws `DamagedState`. */
export function fillCell(cell: Cell, head: Buffer, pages: (Buffer | undefined)[], now: () => number): void {
  fill(cell, decodeHead(cell, head), head.length, pages, now);
}

/** Fills one cell while its owner may be writing it, so the head and the pages must come from a single request. */
export async function loadLiveCell(group: number, cell: Cell, fetch: FetchFields, now: number): Promise<void> {
  for (let asked = 0; ; ) {
    const fields = [cell.field, ...cell.pageFields(asked)];
    const [head, ...found] = (await fetch([{ group, fields }], undefined, { isAtomic: true }))[0]!;
    if (!head) return;
    const count = pageCountOf(cell, head);
    const pages = found.slice(0, count);
    if (count <= asked || pages.includes(undefined)) return fillCell(cell, head, pages, () => now);
    // Ask for more pages than it has, or a cell that keeps growing would never be read. A damaged head may claim any
    // count.
    asked = Math.min(2 * count + 8, 8 * Math.max(asked, PAGES_PER_FETCH));
  }
}

/** Fills empty cells for their owner, heads first and then pages. Returns how many bytes it has fetched. */
export async function loadCells<C extends Cell>(
  wanted: Iterable<readonly [group: number, cells: C[]]>,
  fetch: FetchFields,
  now: () => number,
  { maxBytes = Infinity, onLoaded, onDamaged }: LoadOptions<C> = {},
): Promise<number> {
  const groups = [...wanted];
  const requests = groups.map(([group, cells]) => ({ group, fields: cells.map((cell) => cell.headField) }));
  const heads = await fetch(requests, undefined, { maxBytes });
  const report = (cell: C, error: unknown): void => {
    if (!onDamaged || !(error instanceof DamagedState)) throw error;
    onDamaged(cell, error);
  };
  const paged: Paged<C>[] = [];
  let bytes = 0;
  for (const [groupAt, [group, cells]] of groups.entries()) {
    for (const [at, head] of heads[groupAt]!.entries()) {
      const cell = cells[at]!;
      try {
        const decoded = head && decodeHead(cell, head);
        bytes += head?.length ?? 0;
        if (decoded && decoded[0] > 0) {
          paged.push({ group, cell, head, count: decoded[0] });
          continue;
        }
        if (decoded) fill(cell, decoded, head.length, [], now);
        onLoaded?.(cell, head);
      } catch (error) {
        report(cell, error);
      }
    }
  }

  // Pages get at least half of `maxBytes` however large the heads were, or most of those heads would be fetched in
  // vain.
  const endBytes = Math.max(maxBytes, bytes + maxBytes / 2);
  while (paged.length > 0 && bytes < endBytes) {
    const batch = takeBatch(paged);
    const asked = batch.map(({ group, cell, count }) => ({
      group,
      fields: cell.pageFields(Math.min(count, PAGES_PER_FETCH)),
    }));
    const answers = await fetch(asked, undefined, { maxBytes: endBytes - bytes });
    for (const [at, { group, cell, head, count }] of batch.entries()) {
      if (answers[at]!.length === 0) continue;
      const pages = await fetchOtherPages(group, cell, count, answers[at]!, fetch);
      for (const page of pages) bytes += page?.length ?? 0;
      try {
        fillCell(cell, head, pages, now);
        onLoaded?.(cell, head);
      } catch (error) {
        report(cell, error);
      }
    }
  }
  return bytes;
}

/** How many page fields a damaged cell has in the table, gaps included. Its head cannot be trusted to say. */
export async function countStoredPages(group: number, cell: Cell, fetch: FetchFields): Promise<number> {
  for (let count = 0; ; ) {
    const fields = cell.pageFields(Math.min(MIN_PROBE_PAGES + count, PAGES_PER_FETCH), count);
    const pages = (await fetch([{ group, fields }], undefined, { maxBytes: PROBE_BYTES }))[0]!;
    const last = pages.findLastIndex((page) => page !== undefined);
    if (last < 0) return count;
    count += last + 1;
  }
}

/** Takes the first cells whose pages fit one fetch, and at least one. */
function takeBatch<C>(paged: Paged<C>[]): Paged<C>[] {
  let length = 1;
  for (let pages = paged[0]!.count; length < paged.length; length++) {
    pages += paged[length]!.count;
    if (pages > PAGES_PER_FETCH) break;
  }
  return paged.splice(0, length);
}

/** Fetches a cell's further pages until it has `count`, or one is missing. */
async function fetchOtherPages(
  group: number,
  cell: Cell,
  count: number,
  first: (Buffer | undefined)[],
  fetch: FetchFields,
): Promise<(Buffer | undefined)[]> {
  const pages = first;
  for (let last = first; pages.length < count && !last.includes(undefined); pages.push(...last)) {
    const fields = cell.pageFields(Math.min(count - pages.length, PAGES_PER_FETCH), pages.length);
    last = (await fetch([{ group, fields }]))[0]!;
  }
  return pages;
}

function decodeHead(cell: Cell, bytes: Buffer): [pages: number, ...unknown[]] {
  try {
    const head = decodeSmall(bytes);
    checkHead(head, cell.layout.names);
    return head;
  } catch (error) {
    throw new DamagedState(cell, 'its head', error);
  }
}

function fill(cell: Cell, head: unknown[], bytes: number, pages: (Buffer | undefined)[], now: () => number): void {
  try {
    cell.load(head, bytes, pages, now);
  } catch (error) {
    throw error instanceof DamagedState ? error : new DamagedState(cell, 'its head and pages', error);
  }
}
