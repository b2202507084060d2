import type { Effects } from '../actors/engine.js';
import { groupTask } from '../dispatcher/tasks.js';
import { forEachWrite, scoreFromText } from '../state/tables.js';
import type { IndexEntry } from '../timers/due-index.js';

/** Holds in maps what Redis would hold: only committed bytes. */
export class MemoryShard {
  readonly positions = new Map<string, Buffer>();
  readonly cursors = new Map<string, number>();
  /** The entries of each log after its cursor. */
  readonly logs = new Map<string, Buffer[]>();
  backlogBytes = 0;
  private readonly tables = new Map<string, Map<string, Buffer>>();

  table(group: number, name: string): Map<string, Buffer> {
    const id = `${group}:${name}`;
    if (!this.tables.has(id)) this.tables.set(id, new Map());
    return this.tables.get(id)!;
  }

  /** How many fields all tables hold, but for those of `except`. */
  fieldCount(except: string): number {
    return [...this.tables].reduce((sum, [id, table]) => sum + (id.endsWith(`:${except}`) ? 0 : table.size), 0);
  }

  index(group: number, name: string, limit: number): IndexEntry[] {
    const entries = Array.from(
      this.table(group, name),
      ([field, score]): IndexEntry => [field, scoreFromText(String(score))],
    );
    entries.sort((a, b) => (a[1] === b[1] ? 0 : a[1] - b[1]));
    return limit === 0 ? entries : entries.slice(0, limit);
  }

  append(log: string, frame: Buffer): void {
    if (!this.logs.has(log)) this.logs.set(log, []);
    this.logs.get(log)!.push(Buffer.from(frame));
    if (log.startsWith('group:')) this.backlogBytes += frame.length;
  }

  commit(effects: Effects): void {
    for (const { group, cursor, position, writes, backlogChange } of effects.groups) {
      const task = groupTask(group);
      this.logs.get(task)?.splice(0, cursor - (this.cursors.get(task) ?? 0));
      this.cursors.set(task, cursor);
      this.positions.set(task, Buffer.from(position));
      this.backlogBytes += backlogChange;
      if (!writes) continue;
      forEachWrite(writes, (table, field, value) => {
        if (value) this.table(group, table).set(field, value);
        else this.table(group, table).delete(field);
      });
    }
    for (const [log, frame] of effects.frames) this.append(log, frame);
  }
}
