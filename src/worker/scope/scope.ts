import type { Logger } from '../../base/log/log.js';
import type { Archive } from '../../checkpoint/archive.js';
import type { InstanceNotes } from '../../checkpoint/savepoints/instance.js';
import type { Capabilities } from '../../checkpoint/upgrade/capabilities.js';
import type { ShardMap } from '../../dispatcher/shard-map.js';
import type { Metrics } from '../../observe/metrics.js';
import type { Alarms } from '../../storage/alarms/alarms.js';
import type { JobClock } from '../../storage/redis/clock.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { JobPlan } from '../../streams/plan.js';
import type { SessionWatch } from '../crashes/session-watch.js';
import type { SetAsideLog } from './set-aside-log.js';

/** What lasts as long as a worker does. */
export interface WorkerScope {
  readonly plan: JobPlan;
  readonly log: Logger;
  readonly clock: JobClock;
  readonly metrics: Metrics;
  readonly alarms: Alarms;
  readonly setAside: SetAsideLog;
  readonly archive: Archive | undefined;
  readonly leaseMs: number;
  readonly cacheBytes: number;
}

/** What lasts as long as one session: from joining a generation of the job until being fenced, or stopping. */
export interface SessionScope extends WorkerScope {
  readonly session: string;
  readonly instance: string;
  /** As the store had them when the session began. */
  readonly notes: InstanceNotes;
  readonly generation: string;
  readonly signal: AbortSignal;
  /** What this worker's code may run of the stored job. */
  readonly abilities: Capabilities;
  /** The stored format to write. It is 1 while workers of that format may be in the job, and is fixed for a session. */
  readonly format: number;
  readonly crashWatch: SessionWatch;
  /** The operators and handlers that have been dropped. */
  readonly retired: readonly string[];
  readonly shardMap: ShardMap;
  /** The shards' hash tags. */
  readonly tags: string[];
  /** New connections to the shards, bound to the servers that the session began on and closed by `signal`. */
  shards(signal?: AbortSignal): Shards;
  /** Runs work in the background. If it fails, the session ends with that error. */
  supervise(work: Promise<unknown>): void;
}
