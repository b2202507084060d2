// The part of protocol.ts that concerns watched cells. lua/watched.lua describes what Redis holds for them.
import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import { boolean, bytes, list, number, optional, type Received, text, tuple, word } from './tuples.js';

const CellName = tuple({ group: number, field: text });
const WatchedCell = tuple({ head: optional(bytes), pages: list(optional(bytes)), pageCount: optional(number) });
const ChangeEntry = tuple({ id: text, changes: bytes });
/** Stored, in a watcher's stream of changes. `head` is empty for a deleted cell, and absent if the cell must be read. */
const Change = tuple({ field: text, head: optional(bytes) });

/** A cell as watch.lua reads it: its head, and only those pages that hold the user's state. */
export type CellRead = Received<typeof WatchedCell>;

/** Decodes an entry of a watcher's stream of changes. */
export function decodeChanges(entry: Buffer): Received<typeof Change>[] {
  return list(Change).decode(unpackFromLua(entry));
}

/** The scripts that protocol.ts adds to its own. */
export const WATCH_SCRIPTS = {
  watch: {
    args: tuple({
      watcher: text,
      serial: number,
      history: text,
      isNew: boolean,
      cursor: number,
      leaseMs: number,
      maxBytes: number,
      removed: list(CellName),
      wanted: list(CellName),
    }),
    reply: tuple({
      answer: word<'registered' | 'left' | 'unknown'>(),
      entries: list(ChangeEntry),
      written: number,
      cells: list(optional(WatchedCell)),
    }),
  },
};
