import { decode } from '../encoding/codec.js';
import type { Cell } from './cell.js';

/** Fetches fields of the groups' state tables, answering in the shape it was asked. */
export type FetchFields = (requests: { group: number; fields: string[] }[]) => Promise<(Buffer | undefined)[][]>;

/** Fills empty cells: one request for all their heads, and a second if any has pages. */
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
      else paged.push({ group, fields: cell.pageFields(head), cell, head, headBytes: bytes.length });
    });
  });
  if (paged.length === 0) return;
  const pages = await fetch(paged);
  paged.forEach(({ cell, head, headBytes }, at) => {
    if (pages[at]!.includes(undefined)) throw new Error(`A page of the stored state '${cell.field}' is missing.`);
    cell.load(head, headBytes, pages[at] as Buffer[], now);
  });
}
