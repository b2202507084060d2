import { isDeepStrictEqual } from 'node:util';
import type { WorkerCapabilities } from '../../checkpoint/upgrade/worker-capabilities.js';
import { splitTask } from '../../dispatcher/tasks.js';
import { type Assignment, spread } from '../../storage/redis/assignment.js';
import type { Progress } from '../../streams/progress.js';
import type { SessionScope } from '../scope/scope.js';
import type { SplitList } from './split-list.js';
import type { Survey } from './survey.js';

/** How many splits of a bounded source a worker reads at once. The rest wait their turn. */
const MAX_BOUNDED_SPLITS_PER_WORKER = 32;

/** The coordinator's choice of which tasks run, and on which worker. */
export class Assigner {
  /** What the assignment was last worked out from, if all workers ran the same code. */
  private basis: unknown;

  constructor(
    private readonly scope: SessionScope,
    private readonly crew: WorkerCapabilities,
    private assignment: Assignment,
  ) {}

  /** Returns the new assignment, if it differs. While the job is `halted`, no split is read. */
  async assign(
    { available: joined, splitAt, delivered }: Survey,
    splits: SplitList,
    progress: Progress | undefined,
    halted: boolean,
  ): Promise<Assignment | undefined> {
    const available = await this.crew.learn(joined);
    const { plan, shardMap } = this.scope;
    const previous = this.assignment;
    const next: Assignment = { owners: new Map(), alone: new Set(), discovered: new Set() };
    const toRead: string[] = [];
    for (const [id, { source, after }] of plan.sources) {
      const own = splits.of(id);
      if (!own || halted) continue;
      const hasBegun = [...own.watched].some((split) => previous.owners.has(splitTask(id, split)));
      if (!hasBegun && ![...after].every((first) => progress?.doneSources.has(first))) continue;
      const limit = source.bounded ? MAX_BOUNDED_SPLITS_PER_WORKER * available.length : Infinity;
      // The code may have dropped a split since it was last read, which only a listing shows.
      const mayBegin = splits.isListed(id) || source.bounded || !source.unlisted;
      for (const split of own.toRead(splitAt, limit)) {
        const task = splitTask(id, split);
        if (!mayBegin && !available.includes(previous.owners.get(task)!)) continue;
        toRead.push(task);
        if (own.known.size === 1) next.alone.add(task);
        if (own.known.get(split)) next.discovered.add(task);
      }
    }
    const basis = this.crew.isUniform && [available, toRead, next.alone, next.discovered];
    if (basis && isDeepStrictEqual(basis, this.basis)) return undefined;
    this.basis = basis;
    const share = (tasks: string[], sessions: string[]): Map<string, string> =>
      this.crew.isUniform
        ? spread(tasks, sessions, previous.owners)
        : this.crew.spread(tasks, previous.owners, delivered?.groups ?? []);
    next.owners = new Map([
      ...share(shardMap.groupTasks(), available),
      ...share(shardMap.relayTasks(), available),
      ...share(toRead, available),
      // From the other end, so that a lone split and a lone sink do not fall to the same worker.
      ...share(shardMap.sinkTasks(plan.sinks.keys()), available.toReversed()),
    ]);
    if (isDeepStrictEqual(next, previous)) return undefined;
    this.assignment = next;
    return next;
  }
}
