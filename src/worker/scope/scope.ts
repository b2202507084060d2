/*
 * The scope folder holds what the parts of a running worker share. It lies below tasks/, coordinator/ and session/, so
 * that they need not import each other for it.
 *
 * - scope.ts lists the services of a worker and of a session.
 * - control.ts polls the job record, which also renews the session. polling.ts has its intervals and common fields.
 * - backpressure.ts says whether the job is full, and full-warning.ts logs why. dead-letter-bytes.ts corrects one of
 *   the counts that this depends on.
 * - connector-context.ts builds the contexts of sources and sinks, and restarting.ts retries them after a failure.
 * - set-aside-log.ts logs dead letters and late records.
 *
 * Invariants:
 * - A `WorkerScope` outlives sessions. Each session gets a new `SessionScope`, with its own signal and connections.
 * - Background work that is given to `supervise` ends the session if it fails.
 * - `Control` is a copy of the job record that may be stale. Scripts check the session and the lease again in Redis.
 * - The poll needs only the home shard, so another shard that is out of reach does not make the session expire.
 */
import type { Logger } from '../../base/log/log.js';
import type { Archive } from '../../checkpoint/archive.js';
import type { InstanceNotes } from '../../checkpoint/savepoints/instance.js';
import type { Capabilities } from '../../checkpoint/upgrade/capabilities.js';
import type { ShardMap } from '../../dispatcher/shard-map.js';
import type { HandlerResources } from '../../engine/attempt.js';
import type { Metrics } from '../../observe/metrics.js';
import type { Alarms } from '../../storage/alarms/alarms.js';
import type { JobClock } from '../../storage/redis/clock.js';
import type { Servers } from '../../storage/redis/servers.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { JobPlan } from '../../streams/plan.js';
import type { SessionWatch } from '../crashes/session-watch.js';
import type { SetAsideLog } from './set-aside-log.js';

/** The services and settings that last as long as the worker. */
export interface WorkerScope {
  readonly plan: JobPlan;
  readonly log: Logger;
  readonly forHandlers: HandlerResources;
  readonly servers: Servers;
  readonly clock: JobClock;
  readonly metrics: Metrics;
  readonly alarms: Alarms;
  readonly setAside: SetAsideLog;
  /** The job's checkpoints in the store. Undefined if the job takes none. */
  readonly archive: Archive | undefined;
  readonly leaseMs: number;
  readonly cacheBytes: number;
}

/** Adds what lasts for one session: from joining a generation of the job until being fenced, or stopping. */
export interface SessionScope extends WorkerScope {
  /** The session's id. */
  readonly session: string;
  readonly instance: string;
  /** The checkpoint store's notes on this instance, as they were when the session began. */
  readonly notes: InstanceNotes;
  readonly generation: string;
  /** Aborted when the session ends. */
  readonly signal: AbortSignal;
  /** Which parts of the stored job this worker's code can run. */
  readonly capabilities: Capabilities;
  /** The stored format to write. It is 1 while workers of that format may be in the job, and is fixed for a session. */
  readonly format: number;
  readonly crashWatch: SessionWatch;
  /** The operators and handlers that have been dropped. */
  readonly retired: readonly string[];
  readonly shardMap: ShardMap;
  /** The shards' hash tags. */
  readonly tags: string[];
  /**
   * Makes new connections to the shards. They are pinned to the Redis processes that the session began on, and are
   * closed by `signal`, which defaults to the session's.
   */
  shards(signal?: AbortSignal): Shards;
  /** Runs work in the background. If it fails, the session ends with that error. */
  supervise(work: Promise<unknown>): void;
}
