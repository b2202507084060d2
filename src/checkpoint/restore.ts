import { decodeGroupPosition } from '../actors/position.js';
import { groupTask, parseTask, sinkTask } from '../dispatcher/tasks.js';
import { type LuaInput, Packed } from '../encoding/lua-pack.js';
import type { Link } from '../redis/link.js';
import { flatFields, type JobRecord } from '../redis/record.js';
import {
  CLOCK_INDEX,
  DEAD_LETTER_TABLE,
  eventIndexOf,
  LETTER_INDEX,
  STALLED_INDEX,
  STATE_TABLE,
} from '../state/tables.js';
import type { Definition } from '../streams/definition.js';
import type { Archive, Part } from './archive.js';
import { encodeReleased } from './cut.js';
import type { Manifest } from './manifest.js';

/** About how much one step writes, which bounds how long it holds Redis. */
const STEP_BYTES = 512 * 1024;

/** Fills Redis from a checkpoint, or from nothing. Every step is fenced by the token of the generation. */
export class Restore {
  private step = 0;

  constructor(
    private readonly link: Link,
    private readonly token: string,
  ) {}

  /** Shows other workers that this restore is still going on. */
  async hold(): Promise<void> {
    await this.link.run('restore', [this.token, 0, 'hold']);
  }

  async fromNothing(definition: Definition, fields: Partial<JobRecord>): Promise<void> {
    await this.clear(definition);
    await this.run(
      'logs',
      logsOf(definition).map((task) => [task, 0]),
      [],
    );
    await this.finish({ ...fields, checkpoint: 0, epoch: 0, completed: 0 }, 0);
  }

  async from(archive: Archive, manifest: Manifest, definition: Definition, fields: Partial<JobRecord>): Promise<void> {
    // Nothing in Redis is touched before every object has passed its checksum.
    for (const ref of manifest.objects) await archive.readObject(ref);
    await this.clear(definition);
    const positions = Object.entries(manifest.positions).map(
      ([task, text]) => [task, Buffer.from(text, 'base64')] as const,
    );
    await this.run(
      'logs',
      Object.entries(manifest.logs).map(([task, [cursor]]) => [task, cursor]),
      positions.flat(),
    );
    for (const ref of manifest.objects) await this.apply(await archive.readObject(ref));

    const stalledBytes = positions
      .filter(([task]) => parseTask(task).kind === 'group')
      .reduce((sum, [, position]) => sum + decodeGroupPosition(position).stalledBytes, 0);
    const bytes = (text: string | undefined): Buffer | undefined =>
      text === undefined ? undefined : Buffer.from(text, 'base64');
    const { id } = manifest;
    const progress = {
      watermarks: bytes(manifest.watermarks),
      splits: bytes(manifest.splits),
      released: encodeReleased(manifest),
      restored: encodeReleased(manifest),
    };
    await this.finish({ ...fields, ...progress, checkpoint: id, epoch: id, completed: id }, stalledBytes);
  }

  private async apply(parts: Part[]): Promise<void> {
    for (let from = 0; from < parts.length; ) {
      const writes: LuaInput[] = [];
      const frames: LuaInput[] = [];
      for (let bytes = 0; from < parts.length && bytes < STEP_BYTES; from++) {
        const [task, kind, part] = parts[from]!;
        if (kind === 'entry') frames.push([task, part]);
        else writes.push([task.slice(task.indexOf(':') + 1), new Packed(part)]);
        bytes += part.length;
      }
      await this.run('data', writes, frames);
    }
  }

  /** The script also deletes what the inventory lists; these names cover the loss of the inventory itself. */
  private clear(definition: Definition): Promise<void> {
    const { keys } = this.link;
    const tables = [
      STATE_TABLE,
      DEAD_LETTER_TABLE,
      LETTER_INDEX,
      CLOCK_INDEX,
      STALLED_INDEX,
      ...Object.keys(definition.operators).map(eventIndexOf),
    ];
    const names = logsOf(definition).map((task) => keys.log(task));
    for (let group = 0; group < definition.keyGroups; group++)
      for (const table of tables) names.push(keys.table(group, table));
    return this.run('clear', names, []);
  }

  private finish(fields: Partial<JobRecord>, stalledBytes: number): Promise<void> {
    return this.run(
      'finish',
      flatFields({ ...fields, changes: 0, checkpointed: 0, stage: 'running', status: 'running' }),
      stalledBytes,
    );
  }

  private async run(action: string, payload: LuaInput, more: LuaInput): Promise<void> {
    await this.link.run('restore', [this.token, ++this.step, action, payload, more]);
  }
}

export function logsOf({ keyGroups, sinks }: Definition): string[] {
  return [...Array.from({ length: keyGroups }, (_, group) => groupTask(group)), ...sinks.map((id) => sinkTask(id, 0))];
}
