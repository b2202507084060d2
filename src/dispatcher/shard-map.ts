import { keyGroupOf } from './key-group.js';
import { groupTask, parseTask, relayTask, sinkTask } from './tasks.js';

/** Kept low because every pair of shards has two relays, so the number of relays grows quadratically. */
export const MAX_SHARDS = 32;

/** Maps tasks to shards. A shard holds a contiguous range of key groups, so that a worker's groups touch few shards. */
export class ShardMap {
  /** The shard numbers, from 0 to `count - 1`. */
  readonly shards: number[];

  constructor(
    readonly keyGroups: number,
    readonly count: number,
  ) {
    this.shards = Array.from({ length: count }, (_, shard) => shard);
  }

  ofGroup(group: number): number {
    return Math.floor((group * this.count) / this.keyGroups);
  }

  /** A sink's lane has its shard's number, a relay lives in the sending shard, and a split is hashed by its name. */
  ofTask(name: string): number {
    if (this.count === 1) return 0;
    const task = parseTask(name);
    if (task.kind === 'group') return this.ofGroup(task.group);
    if (task.kind === 'sink') return task.lane;
    if (task.kind === 'relay') return task.from;
    return task.kind === 'inbox' ? task.to : keyGroupOf(name, this.count);
  }

  /** The key groups of a shard, from `first` up to but not including `end`. */
  rangeOf(shard: number): [first: number, end: number] {
    const start = (of: number): number => Math.ceil((of * this.keyGroups) / this.count);
    return [start(shard), start(shard + 1)];
  }

  /** Partitions items into one array for each shard, keeping their order. */
  split<T>(items: Iterable<T>, shardOf: (item: T) => number): T[][] {
    const parts = this.shards.map((): T[] => []);
    for (const item of items) parts[shardOf(item)]!.push(item);
    return parts;
  }

  groupTasks(): string[] {
    return Array.from({ length: this.keyGroups }, (_, group) => groupTask(group));
  }

  sinkTasks(sinks: Iterable<string>): string[] {
    return [...sinks].flatMap((sink) => this.shards.map((lane) => sinkTask(sink, lane)));
  }

  relayTasks(): string[] {
    return this.shards.flatMap((from) => this.shards.filter((to) => to !== from).map((to) => relayTask(from, to)));
  }

  /** The names of all the job's logs: mailboxes, output logs and relay logs. */
  logs(sinks: Iterable<string>): string[] {
    return [...this.groupTasks(), ...this.sinkTasks(sinks), ...this.relayTasks()];
  }
}
