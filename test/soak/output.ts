import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** Follows the folder of a file sink, as a reader downstream would. */
export class Output<T> {
  private readonly files = new Map<string, T[]>();

  constructor(private readonly folder: string) {}

  /** All records so far. Names sort by lane, and within a lane in the order of delivery. */
  read(): T[] {
    const names = this.names();
    for (const name of names) {
      if (this.files.has(name)) continue;
      const lines = readFileSync(join(this.folder, name), 'utf8').split('\n').slice(0, -1);
      this.files.set(
        name,
        lines.map((line) => JSON.parse(line)),
      );
    }
    return names.sort().flatMap((name) => this.files.get(name)!);
  }

  countFiles(): number {
    return this.names().length;
  }

  private names(): string[] {
    return existsSync(this.folder) ? readdirSync(this.folder).filter((name) => name.endsWith('.jsonl')) : [];
  }
}
