import { decode, encode } from '../../base/encoding/codec.js';
import { parseTask } from '../../dispatcher/tasks.js';
import { Cell } from '../../state/cell.js';
import { StateLayout } from '../../state/layout.js';
import { loadCells } from '../../state/load.js';
import { Rows } from '../../state/rows.js';
import {
  CLOCK_INDEX,
  eventIndexOf,
  FULL_INDEX,
  parseCellField,
  STALLED_INDEX,
  STATE_TABLE,
} from '../../state/tables.js';
import { Writes } from '../../state/writes.js';
import type { Generation } from '../../storage/redis/generation.js';
import type { Link } from '../../storage/redis/link.js';
import { plainFieldFetcher } from '../../storage/redis/plain-reads.js';
import { flatFields, inspect, type JobRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { type Definition, historyOf, type Removal } from '../../streams/definition.js';
import { definitionText } from './format-lock.js';
import { isRemoved } from './lost-data.js';
import { contentsIn, cursorsIn, entriesAfter, scan } from './redis-contents.js';

/** About how much state is loaded and rewritten in one step. */
const DELETE_STEP_BYTES = 1024 * 1024;

/**
 * Stores a definition in a fenced job, and deletes the data that it removes. The stored `history.deleting` lists that
 * data until all of it is gone, so if this worker dies, the next one finishes the deletion before anything runs.
 */
export class Installation {
  constructor(
    private readonly generation: Generation,
    private readonly shards: Shards,
  ) {}

  async run(definition: Definition): Promise<void> {
    const { generation, shards } = this;
    const history = historyOf(definition);
    const logs = await this.logsOf(history.deleting);
    const endedLogs = { ...history.endedLogs, ...Object.fromEntries(logs.map(({ task, end }) => [task, end])) };
    const store = (deleting: Removal[]): Promise<void> =>
      this.amend(shards.home, {
        definition: definitionText({ ...definition, history: { ...history, endedLogs, deleting } }),
      });

    await store(history.deleting);
    for (const { task, bytes } of logs)
      await generation.run(shards.ofTask(task), { action: 'forget', tasks: [task], outputBytes: bytes });
    for (const removal of history.deleting) await this.delete(removal);
    for (const link of shards.all.slice(1)) await this.amend(link, {});
    await store([]);
    // Tell every shard the others' versions. A shard that loses the installation in a failover then disagrees with the
    // others, and the job is restored.
    const versions = await shards.each(async (link, shard) => ({
      shard,
      version: (await inspect(link, ['version'])).version,
    }));
    await shards.each((link) => generation.run(link, { action: 'amend', fields: [], versions }));
  }

  private amend(link: Link, fields: Partial<JobRecord>): Promise<void> {
    return this.generation.run(link, { action: 'amend', fields: flatFields(fields) });
  }

  /** The output logs of the removed sinks, each with the number of its last entry and its undelivered bytes. */
  private async logsOf(removals: Removal[]): Promise<{ task: string; end: number; bytes: number }[]> {
    const logs = [];
    for (const [name, cursor] of await cursorsIn(this.shards)) {
      const task = parseTask(name);
      if (task.kind !== 'sink' || !removals.some(({ kind, id }) => kind === 'sink' && id === task.sink)) continue;
      const log = { task: name, end: cursor, bytes: 0 };
      for await (const frames of entriesAfter(this.shards, name, cursor)) {
        log.end += frames.length;
        for (const frame of frames) log.bytes += frame.length;
      }
      logs.push(log);
    }
    return logs;
  }

  private async delete(removal: Removal): Promise<void> {
    const { generation, shards } = this;
    if (removal.kind === 'source') {
      const splits = [...(await contentsIn(shards)).positions.keys()].filter((name) => {
        const task = parseTask(name);
        return task.kind === 'split' && task.source === removal.id;
      });
      const shares = shards.map.split(splits, (task) => shards.map.ofTask(task));
      await shards.each((link, shard) =>
        generation.run(link, { action: 'forget', tasks: shares[shard]!, outputBytes: 0 }),
      );
      await this.unlist(shards.home, 'splits', removal.id);
    } else if (removal.kind === 'operator' || removal.kind === 'state') {
      await shards.each(async (link, shard) => {
        const [first, end] = shards.map.rangeOf(shard);
        for (let group = first; group < end; group++) {
          if (removal.kind === 'state') await this.deleteState(group, removal);
          else await this.deleteCells(group, removal.id);
        }
        if (removal.kind === 'operator') await this.unlist(link, 'watermarks', removal.id);
      });
    }
  }

  /** Removes `id` from the encoded map in a field of the job record. */
  private async unlist(link: Link, field: 'splits' | 'watermarks', id: string): Promise<void> {
    const bytes = (await inspect(link, [field]))[field];
    const byId = bytes && decode<Map<string, unknown>>(bytes);
    if (byId?.delete(id)) await this.amend(link, { [field]: encode(byId) });
  }

  private async deleteCells(group: number, operator: string): Promise<void> {
    for (const table of [CLOCK_INDEX, STALLED_INDEX, FULL_INDEX, eventIndexOf(operator), STATE_TABLE]) {
      for await (const fields of scan(this.shards, group, table, `${operator}[:#]*`)) {
        const writes = new Writes();
        for (const field of fields.keys()) writes.delete(table, field);
        await this.write(group, writes);
      }
    }
  }

  private async deleteState(group: number, removal: Removal & { kind: 'state' }): Promise<void> {
    const layout = new StateLayout(removal.id, {});
    const fetch = plainFieldFetcher(this.shards.ofGroup(group));
    for await (const heads of scan(this.shards, group, STATE_TABLE, `${removal.id}:*`)) {
      const left = new Set(Array.from(heads.keys(), (field) => new Cell(layout, parseCellField(field).key)));
      while (left.size > 0) {
        const writes = new Writes();
        await loadCells([[group, [...left]]], fetch, () => 0, {
          maxBytes: DELETE_STEP_BYTES,
          onLoaded(cell) {
            left.delete(cell);
            deleteFrom(cell, removal, writes);
          },
          // Damaged state is never written.
          onDamaged: (cell) => left.delete(cell),
        });
        await this.write(group, writes);
      }
    }
  }

  private async write(group: number, writes: Writes): Promise<void> {
    if (writes.count === 0) return;
    const groups = [{ group: String(group), writes: writes.pack() }];
    await this.generation.run(this.shards.ofGroup(group), { action: 'data', groups, frames: [] });
  }
}

function deleteFrom(cell: Cell, removal: Removal & { kind: 'state' }, writes: Writes): void {
  for (const [slot, held] of cell.slots.entries()) {
    if (!held || !isRemoved(removal, cell.layout.names[slot]!)) continue;
    if (held instanceof Rows) held.clear();
    else cell.clearBox(slot);
  }
  if (!cell.dirty) return;
  cell.write(writes);
  // If the cell is now empty, remove its timer index entry here, since no owner would ever do so.
  if (cell.headBytes === 0) writes.delete(CLOCK_INDEX, cell.field);
}
