import type { Logger } from '../base/log/log.js';
import type { Duration } from '../base/time/duration.js';
import type { ServerOptions } from '../http/options.js';
import type { RedisAddress } from '../storage/redis/address.js';
import type { S3Options } from '../storage/s3/options.js';
import type { JobSummary } from './membership/summary.js';

/** How and where a worker runs. */
export interface WorkerOptions extends ServerOptions {
  /** A standalone Redis, Sentinels or a Cluster. Without one, a private Redis is started in `dataDir`. */
  redis?: RedisAddress;
  /** `s3://bucket/prefix`, or a folder that all workers share. The default is `checkpoints` in `dataDir`. */
  checkpoints?: string;
  /** Settings for an S3 store. The AWS SDK's environment variables and files apply to whatever is left out. */
  s3?: S3Options;
  /** The folder for the private Redis and the default checkpoints. The default is `.keyloom`. */
  dataDir?: string;
  /** Deletes the job's state and checkpoints first. Refused while another worker runs the job. */
  fresh?: boolean;
  /**
   * Lets the start delete the data of these parts of the stored job, where the code has removed or changed them: the id
   * of an actor, step, source or sink, or `'id/name'` for a piece of state or a handler.
   */
  drop?: readonly string[];
  /**
   * The folder or `s3://` prefix of a savepoint to start from. It is restored once, however many workers are given it
   * and however often they restart. Other state is only replaced if the job was stopped with it, or with `fresh`.
   */
  from?: string;
  /**
   * Into how many shards a new job is divided, from 1 to 32. The default is one for each master. A shard lives on one
   * master, so give more to a job whose Cluster will grow. Only a savepoint can change the number later.
   */
  shards?: number;
  /** If the newest checkpoint is damaged, restores an older one even where that repeats output or loses messages. */
  acceptOlderCheckpoint?: boolean;
  /** How long a silent worker keeps its key groups. The default is 3 s, and the least 500 ms. */
  lease?: Duration;
  /** Roughly how much memory cached state may take. The default is 256 MiB. */
  cacheBytes?: number;
  /** The dependencies that handlers read from `ctx.services`. Every declared one must be there. */
  services?: object;
  /** The default writes to standard error. */
  log?: Logger;
}

/** A running worker. */
export interface Worker {
  /**
   * Resolves when bounded input is done and all output is delivered; for a job without an end, when the worker
   * has stopped. Rejects when the worker fails, or is stopped before its bounded input is done.
   */
  readonly finished: Promise<JobSummary>;
  /** Resolves when the worker has stopped, and rejects when it has failed. Actors are served until then. */
  readonly stopped: Promise<void>;
  /** Where the savepoint is, if the worker has stopped because the job was stopped with one. */
  readonly savepoint: string | undefined;
  /** The port that the dashboard and the HTTP API are served on, if any. */
  readonly port: number | undefined;
  /** Hands this worker's key groups over and frees everything, within `timeout` (default 10 s) whatever happens. */
  stop(options?: { timeout?: Duration }): Promise<void>;
}
