/*
 * The worker folder is the process that runs a job. Every worker is of the same kind: each does the work of a Flink
 * TaskManager, and the one that is elected coordinator also that of the JobManager.
 *
 * start.ts opens what lasts as long as the worker, options.ts has the public types, and serving.ts connects the HTTP
 * server. Each subfolder imports only those after it in this list:
 * - membership/ recovers the job if need be, joins it, and joins again whenever a session is fenced.
 * - session/ starts and ends the loops of one session.
 * - coordinator/ assigns tasks, advances watermarks, and directs checkpoints and savepoints.
 * - tasks/ runs key groups, splits, sink lanes and relays, and commits their work.
 * - scope/ has the services that those share, and the poll of the job record.
 * - crashes/ finds the record that keeps crashing workers.
 *
 * Invariants:
 * - A worker has at most one session at a time, and keeps no state of the job that Redis or the store cannot replace.
 * - Whatever `start()` has opened is closed in reverse order, whether the start fails, the worker fails or it stops.
 */
import { setMaxListeners } from 'node:events';
import { checkServices, type OptionsWith } from '../actors/services.js';
import { deferred } from '../base/async/deferred.js';
import { within } from '../base/async/signal.js';
import { messageOf, show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { handlerLog } from '../base/log/handler-log.js';
import { jobLogger } from '../base/log/log.js';
import { checkOptions, wholeNumber } from '../base/settings.js';
import { positiveMs, toMs } from '../base/time/duration.js';
import { Archive } from '../checkpoint/archive.js';
import { openStore } from '../checkpoint/stores/open-store.js';
import { MAX_SHARDS } from '../dispatcher/shard-map.js';
import { SERVER_OPTIONS } from '../http/options.js';
import { Metrics } from '../observe/metrics.js';
import { Alarms } from '../storage/alarms/alarms.js';
import { checkpointsIn, DEFAULT_DATA_DIR } from '../storage/private-redis/data-dir.js';
import { privateRedis } from '../storage/private-redis/private-redis.js';
import { JobClock } from '../storage/redis/clock.js';
import { Keys } from '../storage/redis/keys.js';
import { Servers } from '../storage/redis/servers.js';
import { type Job, planOf } from '../streams/job.js';
import type { JobPlan } from '../streams/plan.js';
import { AlarmHandler } from './membership/alarm-handler.js';
import { Heartbeat } from './membership/heartbeat.js';
import { Membership } from './membership/membership.js';
import type { JobSummary } from './membership/summary.js';
import type { Worker, WorkerOptions } from './options.js';
import type { WorkerScope } from './scope/scope.js';
import { SetAsideLog } from './scope/set-aside-log.js';
import { type Serving, startServing } from './serving.js';

const OPTIONS = [
  'redis',
  'checkpoints',
  's3',
  'dataDir',
  ...SERVER_OPTIONS,
  'fresh',
  'from',
  'drop',
  'shards',
  'acceptOlderCheckpoint',
  'lease',
  'cacheBytes',
  'services',
  'log',
];
/** The part of the timeout of `stop()` that is reserved for closing connections. */
const CLOSING_MS = 400;

/** Functions that free resources. They are called last to first. */
type Closers = (() => unknown)[];

/**
 * Starts a worker of a job in this process, and resolves once it has joined. Starting more workers on the same Redis
 * and checkpoint store, here or elsewhere, shares the work among them.
 */
export function start<Services = unknown>(
  app: Job<Services>,
  ...options: OptionsWith<WorkerOptions, NoInfer<Services>>
): Promise<Worker>;
export async function start(app: Job, options: WorkerOptions = {}): Promise<Worker> {
  const plan = planOf(app, 'start()');
  checkOptions(options, 'start()', OPTIONS);
  checkServices(plan.services, options.services, 'given to start()');
  const shards =
    options.shards === undefined
      ? undefined
      : wholeNumber(options.shards, 'The number of shards', 1, Math.min(MAX_SHARDS, plan.keyGroups));
  const { drop = [] } = options;
  if (!Array.isArray(drop) || drop.some((name) => typeof name !== 'string'))
    throw new SetupError(`The drop of start() is ${show(drop)}, but it must be an array of names.`);
  const ending = new AbortController();
  setMaxListeners(0, ending.signal);
  const closers: Closers = [];
  const close = async (): Promise<void> => {
    ending.abort(new Error('The worker has stopped.'));
    for (const closer of closers.splice(0).reverse()) await closer();
  };

  const { scope, serving, ...connection } = await openScope(plan, options, closers).catch(async (error: unknown) => {
    await close();
    throw error;
  });
  const joined = deferred<void>();
  const finished = deferred<JobSummary>();
  const membership = new Membership(scope, {
    ...connection,
    fresh: options.fresh === true,
    from: options.from === undefined ? undefined : { location: options.from, s3: options.s3, drop },
    drop,
    shards,
    acceptsOlderCheckpoint: options.acceptOlderCheckpoint === true,
    signal: ending.signal,
    onJoined: joined.resolve,
    onFinished: finished.resolve,
  });
  serving?.attach(membership, connection.servers);
  // Closers run in reverse, so adding the server again closes it first, while the replies to its pending calls can
  // still be read from Redis.
  closers.push(() => serving?.close());
  const stopped = membership.run().finally(close);
  stopped.then(() => {
    if (plan.bounded) finished.reject(new Error(`The worker was stopped before the job '${plan.name}' had finished.`));
    else finished.resolve(membership.lastSummary);
  }, finished.reject);
  finished.promise.catch(() => {});
  await Promise.race([joined.promise, stopped]);

  let stopping: Promise<void> | undefined;
  const stop = async (timeoutMs: number): Promise<void> => {
    const handoverMs = Math.max(timeoutMs - CLOSING_MS, timeoutMs / 2);
    await within(handoverMs, Promise.race([membership.leave(handoverMs), stopped]));
    ending.abort(new Error('The worker has stopped.'));
    await within(timeoutMs - handoverMs, stopped);
    await close();
  };
  return {
    finished: finished.promise,
    stopped,
    get savepoint() {
      return membership.savepoint;
    },
    port: serving?.port,
    async stop({ timeout = '10s' } = {}) {
      stopping ??= stop(toMs(timeout, 'The timeout of stop()'));
      await stopping;
    },
  };
}

/** Opens what outlives sessions. Each resource adds to `closers` as it opens, so that a failed start can free it. */
async function openScope(
  plan: JobPlan,
  options: WorkerOptions,
  closers: Closers,
): Promise<{
  scope: WorkerScope;
  servers: Servers;
  alarmHandler: AlarmHandler;
  heartbeat: Heartbeat;
  serving: Serving | undefined;
}> {
  const log = jobLogger(plan.name, options.log);
  const { dataDir = DEFAULT_DATA_DIR } = options;
  const leaseMs = Math.max(positiveMs(options.lease ?? '3s', 'The lease'), 500);
  const cacheBytes = wholeNumber(options.cacheBytes ?? 256 * 1024 * 1024, 'The cacheBytes', 0);
  const clock = new JobClock();
  const metrics = new Metrics(plan, clock.now);
  const serving = options.port === undefined ? undefined : await startServing({ plan, log, metrics }, options);
  closers.push(() => serving?.close());

  const ownRedis = options.redis === undefined ? await privateRedis(dataDir, log) : undefined;
  closers.push(() => ownRedis?.release());
  const servers = await Servers.open(options.redis ?? ownRedis!.url);
  closers.push(() => servers.close());
  for (const warning of servers.warnings) log.warn(warning);

  const store = plan.checkpoint && (await openStore(options.checkpoints ?? checkpointsIn(dataDir), options.s3));
  closers.push(() => store?.close());
  await store?.check();

  const keys = new Keys(plan.name);
  const timeouts = Array.from(plan.operators.values(), ({ operator }) => operator.policy.timeoutMs);
  const heartbeat = new Heartbeat(servers, keys, leaseMs, Math.max(0, ...timeouts), (error) =>
    log.warn(
      `A handler that computes for longer than the lease will lose it, as the heartbeat thread failed: ${messageOf(error)}`,
    ),
  );
  closers.push(() => heartbeat.close());
  const alarmHandler = new AlarmHandler();
  const alarms = new Alarms({ servers, keys, log, now: clock.now, ring: (group) => alarmHandler.ring(group) });
  closers.push(() => alarms.close());
  if ([...plan.operators.values()].some(({ operator }) => operator.handlers && operator.onTimer)) void alarms.prepare();
  const setAside = new SetAsideLog(log, metrics);
  closers.push(() => setAside.close());

  const archive = store && new Archive(store, plan.name);
  const forHandlers = { services: options.services, log: handlerLog(plan.name, options.log) };
  const scope = { plan, log, servers, forHandlers, clock, metrics, alarms, setAside, archive, leaseMs, cacheBytes };
  return { scope, servers, alarmHandler, heartbeat, serving };
}
