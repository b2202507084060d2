import { parseTask } from '../../dispatcher/tasks.js';
import { decodeGroupPosition } from '../../engine/position.js';
import {
  CLOCK_INDEX,
  DEAD_LETTER_TABLE,
  eventIndexOf,
  FULL_INDEX,
  LETTER_INDEX,
  STALLED_INDEX,
  STATE_TABLE,
} from '../../state/tables.js';
import type { Generation } from '../../storage/redis/generation.js';
import type { Link } from '../../storage/redis/link.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { Definition } from '../../streams/definition.js';
import type { ObjectPart } from '../archive.js';
import { encodeReleased } from '../cut.js';
import { bytesOf, positionsFrom } from '../manifest.js';
import { definitionText } from '../upgrade/format-lock.js';
import type { RestorePlan } from './restore-plan.js';

/** About how much one script call writes, which bounds how long it blocks Redis. */
const STEP_BYTES = 512 * 1024;

/** Replaces the contents of fenced shards with those of a `RestorePlan`, and then lets the job run. */
export class Restore {
  constructor(
    private readonly generation: Generation,
    private readonly shards: Shards,
    private readonly definition: Definition,
  ) {}

  /** `fields` go into the home shard's record, and their `halt` into every shard's. */
  async from(plan: RestorePlan, fields: Partial<JobRecord>): Promise<void> {
    const { generation, shards, definition } = this;
    const { map } = shards;
    const logs = map.split(new Set([...map.logs(definition.sinks), ...Object.keys(plan.logs)]), (task) =>
      map.ofTask(task),
    );
    const positions = map.split(positionsFrom(plan.positions), ([task]) => map.ofTask(task));
    await shards.each(async (link, shard) => {
      await generation.run(link, { action: 'clear', keys: this.keysOf(link, shard, logs[shard]!) });
      const cursors = logs[shard]!.map((task) => ({ task, cursor: plan.logs[task]?.[0] ?? 0 }));
      await generation.run(link, { action: 'logs', logs: cursors, positions: positions[shard]!.flat() });
    });
    for await (const parts of plan.parts()) {
      const shares = map.split(parts, ([task]) => map.ofTask(task));
      await shards.each((link, shard) => this.apply(link, shares[shard]!));
    }

    const { id } = plan;
    const released = encodeReleased(plan);
    const everywhere = {
      history: generation.id,
      halt: fields.halt,
      watermarks: bytesOf(plan.watermarks),
      epoch: id,
      completed: id,
      changes: 0,
      checkpointed: 0,
    };
    const home = {
      definition: definitionText(definition),
      splits: bytesOf(plan.splits),
      released,
      restored: released,
      checkpoint: id,
      stage: 'running' as const,
    };
    await generation.finish(shards.all, (shard) => ({
      fields: { ...everywhere, shard, ...(shard === 0 && { ...home, ...fields }) },
      backlog: positions[shard]!.filter(([task]) => parseTask(task).kind === 'group').reduce(
        (sum, [, position]) => sum + decodeGroupPosition(position).stalledBytes,
        0,
      ),
    }));
  }

  private async apply(link: Link, parts: ObjectPart[]): Promise<void> {
    for (let from = 0; from < parts.length; ) {
      const groups: { group: string; writes: Buffer }[] = [];
      const frames: [task: string, frame: Buffer][] = [];
      for (let bytes = 0; from < parts.length && bytes < STEP_BYTES; from++) {
        const [task, kind, part] = parts[from]!;
        if (kind === 'entry') frames.push([task, part]);
        else groups.push({ group: task.slice(task.indexOf(':') + 1), writes: part });
        bytes += part.length;
      }
      await this.generation.run(link, { action: 'data', groups, frames });
    }
  }

  /** The shard's log and table keys. `clear` also deletes all keys in the inventory, but the inventory may be lost. */
  private keysOf({ keys }: Link, shard: number, logs: string[]): string[] {
    const tables = [
      STATE_TABLE,
      DEAD_LETTER_TABLE,
      LETTER_INDEX,
      CLOCK_INDEX,
      STALLED_INDEX,
      FULL_INDEX,
      ...Object.keys(this.definition.operators).map(eventIndexOf),
    ];
    const names = logs.map((task) => keys.log(task));
    const [first, end] = this.shards.map.rangeOf(shard);
    for (let group = first; group < end; group++) for (const table of tables) names.push(keys.table(group, table));
    return names;
  }
}
