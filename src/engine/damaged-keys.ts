/*
 * Handles a key whose head or pages cannot be decoded. The damaged fields are never written. Instead the key's cell
 * turns into an annex: an empty cell that is stored in fields of its own and stays stalled, so that messages can wait
 * in its stash. They move back to the key's own cell when a later owner can decode that, or when the user discards the
 * damage.
 */
import { Cell } from '../state/cell.js';
import { DamagedState } from '../state/damage.js';
import { STASH_SLOT, TIMERS_SLOT } from '../state/layout.js';
import { countStoredPages, type FetchFields, loadCells } from '../state/load.js';
import type { StoredTimer, TimerRow } from '../timers/timer-set.js';
import type { KeyCell } from './key-cell.js';
import { isDecodable, type StashedMessage } from './stash.js';

/** The operator in the route of an order to discard what is damaged. The route's input names the key's own operator. */
export const DISCARD_DAMAGE = '$discard-damage';

/** For each annex, how many page fields of the damaged cell the table holds, so that a discard can delete them. */
const damagedPages = new WeakMap<KeyCell, number>();

/** What an annex stores. */
interface AnnexContents {
  stashed: StashedMessage[];
  delayed: TimerRow[];
  fields: string[];
}

/** Turns a damaged cell into its key's annex, and loads the messages that earlier owners have left there. */
export async function loadAnnex(
  cell: KeyCell,
  damage: DamagedState,
  fetch: FetchFields,
  now: () => number,
): Promise<void> {
  const group = cell.host.group.index;
  damagedPages.set(cell, await countStoredPages(group, cell, fetch));
  cell.reset();
  cell.isAnnex = true;
  await loadCells([[group, [cell]]], fetch, now, {
    onDamaged() {
      cell.reset();
      damage.message += ' The messages that waited for it were damaged too, and are lost.';
    },
  });
  stallAsAnnex(cell, damage, now());
}

/** Like `loadAnnex`, for a key that is known to have neither pages nor a stored annex. */
export function startAnnex(cell: KeyCell, damage: DamagedState, now: number): void {
  cell.reset();
  cell.isAnnex = true;
  stallAsAnnex(cell, damage, now);
}

/**
 * For cells that decode, but were damaged under an earlier owner: moves the messages of their annexes back into them.
 */
export async function mergeAnnexes(cells: KeyCell[], fetch: FetchFields, now: () => number): Promise<void> {
  const owners = new Map<Cell, KeyCell>();
  for (const cell of cells) {
    if (!cell.isAnnex) owners.set(Object.assign(new Cell(cell.layout, cell.key), { isAnnex: true }), cell);
  }
  if (owners.size === 0) return;
  const wanted = Array.from(owners, ([annex, { host }]): [number, Cell[]] => [host.group.index, [annex]]);
  await loadCells(wanted, fetch, now, {
    onLoaded(annex, head) {
      if (!head) return;
      const cell = owners.get(annex)!;
      moveFromAnnex(cell, contentsOf(annex));
      if (!cell.touched) cell.host.group.touch(cell);
    },
    // A damaged annex holds nothing that could be run, and stays in the table.
    onDamaged() {},
  });
}

/**
 * Discards what cannot be decoded: the whole cell if its head or a page is damaged, and otherwise only the damaged
 * messages. Returns whether there was any damage. The caller must have touched the cell.
 */
export function discardDamage(cell: KeyCell): boolean {
  const { isAnnex } = cell;
  if (isAnnex) {
    cell.stash.store();
    const contents = contentsOf(cell);
    cell.reset();
    cell.isAnnex = false;
    cell.replaceStored(damagedPages.get(cell) ?? 0);
    moveFromAnnex(cell, contents);
  }
  cell.damage = undefined;
  const stashed = cell.hasStash ? cell.stash.removeDamaged() : [];
  if (stashed[0] === 0 && cell.retry?.[2] === undefined) cell.retry = undefined;
  const timers = cell.hasTimers ? cell.rows<StoredTimer>(TIMERS_SLOT).all() : [];
  const delayed = timers.filter(({ value: [, , , , message] }) => message && !isDecodable(message));
  for (const row of delayed) cell.rows(TIMERS_SLOT).remove(row);
  return isAnnex || stashed.length + delayed.length > 0;
}

/** For readers: throws `DamagedState` if one of a cell's stashed or delayed messages cannot be decoded. */
export function checkMessages(cell: Cell): void {
  const { stashed, delayed } = contentsOf(cell);
  const messages = [...stashed.map((row) => row[2]), ...delayed.flatMap(({ value }) => (value[4] ? [value[4]] : []))];
  if (!messages.every(isDecodable)) throw new DamagedState(cell, 'a waiting message', 'it cannot be decoded');
}

function stallAsAnnex(cell: KeyCell, damage: DamagedState, now: number): void {
  cell.damage = damage;
  // This makes readers of broadcast state call `migrate`, which throws for an annex, so they never take it for empty
  // state.
  cell.hasOtherVersions = true;
  cell.retry ??= [0, now];
  forceReindex(cell);
}

function contentsOf(annex: Cell): AnnexContents {
  const stashed = Array.from(annex.rows<StashedMessage>(STASH_SLOT).all(), ({ value }) => value);
  const fields = [annex.headField, ...annex.pageFields(annex.storedPages)];
  return { stashed, delayed: annex.rows<StoredTimer>(TIMERS_SLOT).all(), fields };
}

function moveFromAnnex(cell: KeyCell, { stashed, delayed, fields }: AnnexContents): void {
  for (const message of stashed) cell.stash.pushStored(message);
  for (const { key, value } of delayed)
    cell.timers.delay(value[4]!, value[0], typeof key === 'string' ? key : undefined);
  cell.obsoleteFields = fields;
  forceReindex(cell);
}

/** For a cell whose entries in the due indexes are unknown: makes its next write set or delete them unconditionally. */
function forceReindex(cell: KeyCell): void {
  cell.clockIndexedAt = -Infinity;
  cell.clockEntryDue = true;
  if (cell.host.eventIndex) cell.eventIndexedAt = -Infinity;
  cell.eventEntryDue = true;
  cell.dirty = true;
}
