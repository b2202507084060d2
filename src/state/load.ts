import { decodeSmall } from '../encoding/codec.js';
import type { Cell } from './cell.js';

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
  /** Reads all of a shard's fields in one step, whatever their size, so that no commit falls between two of them. */
  isAtomic?: boolean;
}

/** Fetches fields of the groups' state tables, or of the named ones, answering in the shape it was asked. */
export type FetchFields = (
  requests: FieldRequest[],
  table?: string,
  options?: FetchOptions,
) => Promise<(Buffer | undefined)[][]>;

/** Fills one cell while its owner may be writing it, so the head and the pages must come from a single request. */
export async function loadLiveCell(group: number, cell: Cell, fetch: FetchFields, now: number): Promise<void> {
  for (let pageFields: string[] = []; ; ) {
    const [bytes, ...pages] = (
      await fetch([{ group, fields: [cell.field, ...pageFields] }], undefined, { isAtomic: true })
    )[0]!;
    if (!bytes) return;
    const head = decodeSmall<unknown[]>(bytes);
    const count = head[0] as number;
    if (count <= pageFields.length) return cell.load(head, bytes.length, whole(cell, pages.slice(0, count)), () => now);
    // With room to spare, or a cell that grows all the time would never be caught.
    pageFields = cell.pageFields(2 * count + 8);
  }
}

/** Fills empty cells for their owner: one request for all their heads, and a second if any has pages. */
export async function loadCells<C extends Cell>(
  wanted: Map<number, C[]>,
  fetch: FetchFields,
  now: () => number,
  loaded: (cell: C, head: Buffer | undefined) => void = () => {},
): Promise<void> {
  const groups = [...wanted];
  const heads = await fetch(groups.map(([group, cells]) => ({ group, fields: cells.map((cell) => cell.field) })));
  const paged: { group: number; fields: string[]; cell: C; head: unknown[]; bytes: Buffer }[] = [];
  groups.forEach(([group, cells], groupAt) => {
    cells.forEach((cell, cellAt) => {
      const bytes = heads[groupAt]![cellAt];
      const head = bytes && decodeSmall<unknown[]>(bytes);
      if (head && head[0] !== 0) {
        paged.push({ group, fields: cell.pageFields(head[0] as number), cell, head, bytes });
        return;
      }
      if (head) cell.load(head, bytes.length, [], now);
      loaded(cell, bytes);
    });
  });
  if (paged.length === 0) return;
  const pages = await fetch(paged);
  paged.forEach(({ cell, head, bytes }, at) => {
    cell.load(head, bytes.length, whole(cell, pages[at]!), now);
    loaded(cell, bytes);
  });
}

function whole(cell: Cell, pages: (Buffer | undefined)[]): Buffer[] {
  if (pages.includes(undefined)) throw new Error(`A page of the stored state '${cell.field}' is missing.`);
  return pages as Buffer[];
}
