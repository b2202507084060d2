import { ON_TIMER } from '../../actors/missing-code.js';
import { decode } from '../../base/encoding/codec.js';
import { decodeMessages } from '../../dispatcher/frame.js';
import { framesOfRelayEntry } from '../../dispatcher/relay-entry.js';
import { parseTask } from '../../dispatcher/tasks.js';
import type { StashedMessage } from '../../engine/stash.js';
import type { StoredPage } from '../../state/pages.js';
import { STATE_TABLE } from '../../state/tables.js';
import { parseStoredName } from '../../state/versions.js';
import { forEachWrite } from '../../state/writes.js';
import type { Removal } from '../../streams/definition.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import type { StoredTimer } from '../../timers/timer-set.js';
import type { ObjectPart } from '../archive.js';

/** Bounds memory: a removal that matches more fields counts as holding data, even if later writes delete them all. */
const MAX_TRACKED_FIELDS = 10_000;

/** What a job has stored, in Redis or in a savepoint. */
export interface StoredContents {
  readonly positions: ReadonlyMap<string, Buffer>;
  /** Unfinished log entries, and table writes in order. Data of operators other than `operators` may be left out. */
  parts(operators: readonly string[]): AsyncIterable<ObjectPart[]>;
}

/** Finds the removals that would lose data, each with a phrase for the error message that says what data. */
export async function dataLostBy(
  removals: readonly Removal[],
  contents: StoredContents,
): Promise<Map<Removal, string>> {
  const found = new Map<Removal, string>();
  const fields = new Map(removals.map((removal) => [removal, new Set<string>()]));
  const ofCells = removals.filter(({ kind }) => kind !== 'source' && kind !== 'sink');

  const seeEntry = (name: string, bytes: Buffer): void => {
    const task = parseTask(name);
    if (task.kind === 'relay') {
      for (const [group, frame] of framesOfRelayEntry(bytes)) seeEntry(group, frame);
    } else if (task.kind === 'sink') {
      const removal = removals.find(({ kind, id }) => kind === 'sink' && id === task.sink);
      if (removal) found.set(removal, 'output for it is undelivered');
    } else if (ofCells.some(({ id }) => bytes.includes(id))) {
      for (const { route } of decodeMessages(bytes)) {
        for (const removal of ofCells) {
          if (removal.id !== route.operator || removal.kind === 'state') continue;
          if (removal.kind !== 'input' || removal.input === route.input)
            found.set(removal, 'messages for it are queued');
        }
      }
    }
  };
  const seeWrite = (table: string, field: string, value?: Buffer): void => {
    if (table !== STATE_TABLE) return;
    for (const removal of ofCells) {
      const separator = field.startsWith(removal.id) ? field[removal.id.length] : undefined;
      const holders = fields.get(removal)!;
      if ((separator !== ':' && separator !== '#') || holders.size > MAX_TRACKED_FIELDS) continue;
      if (value && mayHold(removal, value, separator === '#')) holders.add(field);
      else holders.delete(field);
    }
  };

  if (removals.some(({ kind }) => kind !== 'source')) {
    for await (const parts of contents.parts([...new Set(ofCells.map(({ id }) => id))])) {
      for (const [task, kind, bytes] of parts) {
        if (kind === 'entry') seeEntry(task, bytes);
        else forEachWrite(bytes, seeWrite);
      }
    }
  }
  for (const [removal, holders] of fields) {
    if (holders.size > 0) found.set(removal, removal.kind === 'input' ? 'keys wait to run it' : 'it holds data');
  }
  for (const [name, position] of contents.positions) {
    const task = parseTask(name);
    const removal = task.kind === 'split' && removals.find(({ kind, id }) => kind === 'source' && id === task.source);
    if (removal && decodeSplitPosition(position).records > 0) found.set(removal, 'its position would be forgotten');
  }
  return found;
}

export function isRemoved({ state, below = Infinity }: Removal & { kind: 'state' }, storedName: string): boolean {
  const { name, version } = parseStoredName(storedName);
  return name === state && version < below;
}

/** Like `holds`, but a field that cannot be decoded counts as holding the removed data. */
function mayHold(removal: Removal, bytes: Buffer, isPage: boolean): boolean {
  try {
    return holds(removal, bytes, isPage);
  } catch {
    return true;
  }
}

/** Whether a cell's head or page has some of what is removed. */
function holds(removal: Removal, bytes: Buffer, isPage: boolean): boolean {
  if (removal.kind !== 'state' && removal.kind !== 'input') return true;
  // A page is one triple [name, order, rows]. A head has three items of its own, and then a similar triple per state.
  const pieces = decode<unknown[] | StoredPage>(bytes).slice(isPage ? 0 : 3);
  for (let at = 0; at < pieces.length; at += 3) {
    const name = pieces[at] as string;
    if (removal.kind === 'state' ? isRemoved(removal, name) : inputsOf(name, pieces[at + 2]).includes(removal.input))
      return true;
  }
  return false;
}

/** The handlers that the rows of a stash or of timers are waiting to run. */
function inputsOf(name: string, rows: unknown): string[] {
  if (name !== '$stash' && name !== '$timers') return [];
  return (rows as unknown[])
    .filter((_, at) => at % 3 === 1)
    .map((row) => (name === '$stash' ? (row as StashedMessage)[2] : (row as StoredTimer)[4]))
    .map((message) => (message ? decodeMessages(message)[0]!.route.input : ON_TIMER));
}
