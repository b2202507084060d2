import { checkActor } from '../actors/actor.js';
import type { Actor } from '../actors/context.js';
import type { Operator } from '../actors/operator.js';
import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { DEFAULT_DEAD_LETTER_BYTES, DEFAULT_KEY_STATE_BYTES, DEFAULT_STOP_BACKLOG_BYTES } from '../base/limits.js';
import { checkId, checkOptions, wholeNumber } from '../base/settings.js';
import { type Duration, positiveMs, toMs } from '../base/time/duration.js';
import type { StateFields } from '../state/fields.js';
import { type SourceOptions, timingOf } from './event-time.js';
import { Graph } from './graph.js';
import type { CheckpointPolicy, JobPlan } from './plan.js';
import { type RestartOptions, restartOf } from './restart.js';
import type { Source } from './source.js';
import { StepStream, Stream } from './stream.js';
import { outputsOf } from './stream-origin.js';

/** When checkpoints are taken, and how many are kept. */
export interface CheckpointOptions {
  /** The time from the start of one checkpoint to the start of the next. The default is 10 s. */
  every?: Duration;
  /** The least time from the end of one to the start of the next, also when one is wanted early. The default is 0. */
  minPause?: Duration;
  /** A checkpoint that takes longer counts as failed. The default is 10 minutes. */
  timeout?: Duration;
  /** The job stops once more than this many have failed in a row. By default it keeps trying. */
  tolerableFailures?: number;
  /** How many complete checkpoints stay in the store. The default is 2. */
  keep?: number;
}

/** Options of `job()`. */
export interface JobOptions {
  /** The actors that the job hosts. */
  actors?: readonly Actor[];
  /** How many key groups there are, which is the most workers that can share the keys. The default is 128. */
  keyGroups?: number;
  /** `false` turns checkpoints off. State is then only as safe as Redis, and output is delivered on commit. */
  checkpoint?: CheckpointOptions | false;
  /** Sources and clients wait while unprocessed messages, or undelivered output, take more. The default is 32 MiB. */
  maxBacklogBytes?: number;
  /**
   * Handlers never wait for room, so a cycle or a fan-out can take the backlog further. The workers stop if it grows
   * past this. The default is 512 MiB, or 8 times `maxBacklogBytes` if that is more.
   */
  stopAtBacklogBytes?: number;
  /** The most that one actor or step may keep for one key, as encoded. The default is 64 MiB. */
  maxKeyStateBytes?: number;
  /** Sources and clients wait while dead letters take more, until some are retried or discarded. The default is 256 MiB. */
  maxDeadLetterBytes?: number;
  /** How failing sources, sinks and the checkpoint store are tried again. */
  restart?: RestartOptions;
  /** How long a message for an unknown actor or handler waits for code that has it. The default is 15 minutes. */
  upgradeWait?: Duration;
  /** How long the reply to an `idempotencyKey` is remembered. The default is 24 hours. */
  idempotencyTtl?: Duration;
}

/** Where a job runs is not part of its definition, which newcomers tend to expect. */
const WORKER_OPTIONS = ['redis', 'checkpoints', 'port'];

/** Actors and streams that run, checkpoint and recover together. Made by `job()`. */
export class Job {
  /** The name given to `job()`, by which clients and commands find it. */
  readonly name: string;
  private readonly graph: Graph;
  private readonly hostsActors: boolean;
  private readonly settings: Omit<JobPlan, 'name' | 'sources' | 'operators' | 'sinks' | 'bounded'>;

  /** @internal */
  constructor(name: string, options: JobOptions) {
    this.name = checkId(name, 'The name of a job');
    const misplaced = WORKER_OPTIONS.find((option) => option in Object(options));
    if (misplaced) {
      throw new SetupError(
        `The job '${name}' has no option '${misplaced}': give it to start(), or to keyloom run as --${misplaced}.${misplaced === 'checkpoints' ? " How often they are taken is the job's option checkpoint." : ''}`,
      );
    }
    checkOptions(options, `The job '${name}'`, [
      'actors',
      'keyGroups',
      'checkpoint',
      'maxBacklogBytes',
      'stopAtBacklogBytes',
      'maxKeyStateBytes',
      'maxDeadLetterBytes',
      'restart',
      'upgradeWait',
      'idempotencyTtl',
    ]);
    const { actors = [], keyGroups = 128, checkpoint = {}, maxBacklogBytes = 32 * 1024 * 1024 } = options;
    const { stopAtBacklogBytes = Math.max(DEFAULT_STOP_BACKLOG_BYTES, 8 * maxBacklogBytes) } = options;
    const { maxKeyStateBytes = DEFAULT_KEY_STATE_BYTES, maxDeadLetterBytes = DEFAULT_DEAD_LETTER_BYTES } = options;
    this.settings = {
      keyGroups: wholeNumber(keyGroups, `The keyGroups of the job '${name}'`, 1, 4096),
      checkpoint: checkpoint === false ? undefined : checkpointPolicyOf(checkpoint, name),
      maxBacklogBytes: wholeNumber(maxBacklogBytes, `The maxBacklogBytes of the job '${name}'`, 16 * 1024),
      stopAtBacklogBytes: wholeNumber(
        stopAtBacklogBytes,
        `The stopAtBacklogBytes of the job '${name}'`,
        2 * maxBacklogBytes,
      ),
      maxKeyStateBytes: wholeNumber(maxKeyStateBytes, `The maxKeyStateBytes of the job '${name}'`, 1024),
      maxDeadLetterBytes: wholeNumber(maxDeadLetterBytes, `The maxDeadLetterBytes of the job '${name}'`, 16 * 1024),
      restart: restartOf(options.restart ?? {}, `the job '${name}'`),
      upgradeWaitMs: toMs(options.upgradeWait ?? '15m', `The upgradeWait of the job '${name}'`),
      idempotencyTtlMs: positiveMs(options.idempotencyTtl ?? '24h', `The idempotencyTtl of the job '${name}'`),
    };
    if (!Array.isArray(actors))
      throw new SetupError(`The actors of the job '${name}' must be an array, not ${show(actors)}.`);
    this.graph = new Graph(name);
    this.hostsActors = actors.length > 0;
    for (const actor of actors) {
      const operator = checkActor(actor, `The actors option of the job '${name}'`);
      HOSTS.set(operator, new Set(HOSTS.get(operator)).add(name));
      this.graph.claim(operator.id, 'an actor');
      this.graph.place(operator);
    }
  }

  /**
   * Whether nothing is left to do once the input is done: all sources are bounded, and there are no actors.
   * @internal
   */
  get endsWithInput(): boolean {
    return this.graph.bounded && !this.hostsActors;
  }

  /** Adds input. Stored positions follow the id. */
  source<T, Position>(id: string, source: Source<T, Position>, options: SourceOptions<NoInfer<T>> = {}): Stream<T> {
    const { graph } = this;
    graph.claim(id, 'a source');
    if (typeof source?.splits !== 'function' || typeof source.open !== 'function') {
      throw new SetupError(
        `The source '${id}' is ${show(source)}, but it must be a source such as fileSource('in.jsonl').`,
      );
    }
    const timing = timingOf(options, id);
    const restart = options.restart === undefined ? undefined : restartOf(options.restart, `the source '${id}'`);
    const { discoverEvery } = source;
    const discoverEveryMs =
      discoverEvery === undefined ? undefined : positiveMs(discoverEvery, `The discoverEvery of the source '${id}'`);
    const node = { id, source, discoverEveryMs, timing, restart, outlet: { steps: [] }, after: new Set<string>() };
    graph.sources.set(id, node);
    return new Stream({ graph, outlets: [node.outlet], timed: node.timing !== undefined });
  }

  /** What one of the job's actors emits. */
  outputOf<Out>(actor: Actor<StateFields, unknown, Out>): StepStream<Out> {
    const node = this.graph.nodeOfActor(checkActor(actor, 'outputOf()'));
    // Whether the actor is fed with event time is only known, and checked, once the whole job is built.
    return new StepStream(outputsOf(this.graph, node, true));
  }

  /** @internal */
  plan(): JobPlan {
    const { graph } = this;
    if (graph.sources.size === 0 && !this.hostsActors) {
      throw new SetupError(`The job '${this.name}' has nothing to run: give it actors or a source.`);
    }
    graph.close();
    const { sources, operators, sinks, bounded } = graph;
    return { name: this.name, ...this.settings, sources, operators, sinks, bounded };
  }
}

/** Defines a job. Its name tells it apart from other jobs in the same Redis and checkpoint store. */
export function job(name: string, options: JobOptions = {}): Job {
  return new Job(name, options);
}

export function planOf(app: Job, caller: string): JobPlan {
  if (typeof app?.plan !== 'function') {
    const advice =
      'operator' in Object(app) ? `an actor: host it with job('name', { actors: [${app.name}] })` : show(app);
    throw new SetupError(`${caller} takes a job made by job(), not ${advice}.`);
  }
  return app.plan();
}

function checkpointPolicyOf(options: CheckpointOptions, job: string): CheckpointPolicy {
  checkOptions(options, `The checkpoint of the job '${job}'`, [
    'every',
    'minPause',
    'timeout',
    'tolerableFailures',
    'keep',
  ]);
  const what = (option: string): string => `The checkpoint.${option} of the job '${job}'`;
  const { tolerableFailures = Infinity } = options;
  return {
    everyMs: positiveMs(options.every ?? '10s', what('every')),
    minPauseMs: toMs(options.minPause ?? 0, what('minPause')),
    timeoutMs: positiveMs(options.timeout ?? '10m', what('timeout')),
    tolerableFailures:
      tolerableFailures === Infinity ? Infinity : wholeNumber(tolerableFailures, what('tolerableFailures'), 0),
    keep: wholeNumber(options.keep ?? 2, what('keep'), 1),
  };
}

const HOSTS = new WeakMap<Operator, ReadonlySet<string>>();

/** The names of the jobs that this process has defined with this actor. */
export function jobsHosting(actor: Operator): ReadonlySet<string> | undefined {
  return HOSTS.get(actor);
}
