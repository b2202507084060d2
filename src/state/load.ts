import { decode } from '../encoding/codec.js';
import type { Cell } from './cell.js';

/** Fetches fields of the groups' state tables, or of the named ones, answering in the shape it was asked. */
export type FetchFields = (
  requests: { group: number; fields: string[] }[],
  table?: string,
) => Promise<(Buffer | undefined)[][]>;

/** Fills one cell while its owner may be writing it, so the head and the pages must come from a single request. */
export async function loadLiveCell(group: number, cell: Cell, fetch: FetchFields, now: number): Promise<void> {
  for (let pageFields: string[] = []; ; ) {
    const [bytes, ...pages] = (await fetch([{ group, fields: [cell.field, ...pageFields] }]))[0]!;
    if (!bytes) return;
    const head = decode<unknown[]>(bytes);
    const count = head[0] as number;
    if (count <= pageFields.length) return cell.load(head, bytes.length, whole(cell, pages.slice(0, count)), now);
    // With room to spare, or a cell that grows all the time would never be caught.
    pageFields = cell.pageFields(2 * count + 8);
  }
}

/** Fills empty cells for their owner: one request for all their heads, and a second if any has pages. */
export async function loadCells(wanted: Map<number, Cell[]>, fetch: FetchFields, now: number): Promise<void> {
  const groups = [...wanted];
  const heads = await fetch(groups.map(([group, cells]) => ({ group, fields: cells.map((cell) => cell.field) })));
  const paged: { group: number; fields: string[]; cell: Cell; head: unknown[]; headBytes: number }[] = [];
  groups.forEach(([group, cells], groupAt) => {
    cells.forEach((cell, cellAt) => {
      const bytes = heads[groupAt]![cellAt];
      if (!bytes) return;
      const head = decode<unknown[]>(bytes);
      if (head[0] === 0) cell.load(head, bytes.length, [], now);
      else paged.push({ group, fields: cell.pageFields(head[0] as number), cell, head, headBytes: bytes.length });
    });
  });
  if (paged.length === 0) return;
  const pages = await fetch(paged);
  paged.forEach(({ cell, head, headBytes }, at) => {
    cell.load(head, headBytes, whole(cell, pages[at]!), now);
  });
}

function whole(cell: Cell, pages: (Buffer | undefined)[]): Buffer[] {
  if (pages.includes(undefined)) throw new Error(`A page of the stored state '${cell.field}' is missing.`);
  return pages as Buffer[];
}
