import { appendFileSync, mkdirSync, mkdtempSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileSource } from '../../../src/connectors/files/file-source.js';
import type { Source, SourceContext, SplitReader } from '../../../src/streams/source.js';
import { until } from '../../support/until.js';
import { contextWith } from './drive.js';

/** A folder of text files, and a job without Redis that follows a path in it: it lists, opens and reads every split. */
export class FollowedFolder {
  readonly folder: string;
  readonly seen: string[] = [];
  readonly warnings: string[] = [];
  readonly positions = new Map<string, unknown>();
  /** Whether each split appeared after the first listing. */
  readonly known = new Map<string, boolean>();
  private readonly ended = new Set<string>();
  private readonly readers = new Map<string, SplitReader<string>>();
  private source: Source<string> | undefined;

  constructor(
    root: string,
    private readonly pattern: string,
  ) {
    this.folder = mkdtempSync(join(root, 'logs-'));
  }

  path(name: string): string {
    return join(this.folder, name);
  }

  write(name: string, ...lines: string[]): void {
    mkdirSync(dirname(this.path(name)), { recursive: true });
    appendFileSync(this.path(name), lines.map((line) => `${line}\n`).join(''));
  }

  /** Reads until every listed split has caught up and the line has been seen. Returns all lines so far. */
  async readUpTo(line = this.seen[0]!): Promise<string[]> {
    let round = Promise.resolve(false);
    const hasEnded = (): Promise<boolean> => {
      round = this.round();
      return round.then((caughtUp) => caughtUp && this.seen.includes(line), Boolean);
    };
    await until(hasEnded, `the line '${line}'`);
    // A failure ends the wait, and is thrown here.
    await round;
    return this.seen;
  }

  async stop(): Promise<void> {
    for (const reader of this.readers.values()) await reader.close();
    this.readers.clear();
    this.source = undefined;
  }

  /** One listing, and one read of each split. Returns whether all have caught up. */
  async round(): Promise<boolean> {
    this.source ??= fileSource(this.path(this.pattern), { follow: true, format: 'text' });
    const discovered = this.known.size > 0;
    for (const split of await this.source.splits({ ...this.context(), known: new Set(this.known.keys()) })) {
      if (!this.known.has(split)) this.known.set(split, discovered);
    }
    const open = [...this.known.keys()].filter((split) => !this.ended.has(split));
    return (await Promise.all(open.map((split) => this.read(split)))).every(Boolean);
  }

  private async read(split: string): Promise<boolean> {
    const context = { ...this.context(), discovered: this.known.get(split)! };
    if (!this.readers.has(split))
      this.readers.set(split, await this.source!.open(split, this.positions.get(split), context));
    const batch = await this.readers.get(split)!.read();
    if (!batch) return this.ended.add(split).has(split);
    for (const record of batch.records) this.seen.push(record);
    this.positions.set(split, structuredClone(batch.position));
    return batch.caughtUp === true;
  }

  private context(): SourceContext {
    return { ...contextWith({}, this.warnings), positionOf: async (split) => this.positions.get(split) };
  }
}
