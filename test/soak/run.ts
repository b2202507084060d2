import { once } from 'node:events';
import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../src/base/async/deferred.js';
import { Random } from '../flink/support/random.js';
import { startS3 } from '../support/s3.js';
import { until } from '../support/until.js';
import { Books, Violated } from './books.js';
import { CACHE_BYTES } from './cache/limits.js';
import { Callers } from './callers.js';
import { addTo, CACHE_EVENTS, type Counted, type Coverage, SERVICE_EVENTS, unreached } from './coverage.js';
import { describeShards, dumpRedis } from './evidence.js';
import { LEASE_MS, type Scene } from './faults/fault.js';
import { type Layout, type LayoutName, startLayout } from './layouts.js';
import { ReplyCutter } from './probe.js';
import { type Planned, type Selection, schedule, selectFaults } from './schedule.js';
import { ServiceCaller } from './services/caller.js';
import { startStoreProxy } from './store-proxy.js';
import type { Outcome } from './totals.js';
import { WorkerPool } from './worker-pool.js';
import { JOB, type WorkloadName } from './workload.js';

/** No wait may take longer, which bounds the run. */
const STALL_MS = 90_000;
const SLOW_MS = 6000;
/**
 * How long the clients go on while the job is to finish. An actor's input ends only at a moment when no message waits
 * anywhere, and on a slow machine the clients leave no such moment.
 */
const FINISH_UNDER_LOAD_MS = 3000;
/** How many rounds a run may add to those that its faults need, if faults miss or its coverage has a gap. */
const MAX_EXTRA_ROUNDS = 10;
/** More than the faults of a round can cause while each shard has one master. */
const MAX_RESTORES_PER_ROUND = 8;

export interface RunOptions extends Selection {
  workload: WorkloadName;
  seed: string;
  layout: LayoutName;
  shards: number;
  /** The run ends once this many have taken effect. */
  faults: number;
  /** Whether the workers check their invariants after every turn. */
  verify: boolean;
  /** Gets each line of the log. */
  echo?: ((line: string) => void) | undefined;
}

const cutter = new ReplyCutter();

/** One job on servers of its own, from its start through its faults to the verdict. */
export class Run {
  private readonly folder = mkdtempSync(join(tmpdir(), 'keyloom-soak-'));
  private readonly startedAt = performance.now();
  private readonly failed = deferred<never>();
  private readonly closers: (() => unknown)[] = [];
  private readonly faults: Outcome['faults'] = [];
  private readonly coverage: Coverage = {};
  private readonly books: Books;
  private callers: Callers | undefined;
  private serviceCaller: ServiceCaller | undefined;
  private layout: Layout | undefined;
  private proof: Promise<void> = Promise.resolve();
  private restores = 0;
  private nextCheckAt = 0;
  private isOver = false;

  constructor(private readonly options: RunOptions) {
    this.books = new Books(options.workload, options.seed, this.folder);
    this.failed.promise.catch(() => {});
  }

  /** Everything is stopped when this resolves. The folder is kept if the run has failed. */
  async outcome(): Promise<Outcome> {
    const { workload, seed, layout, shards } = this.options;
    const failure = await this.drive().then(
      () => undefined,
      (error: Error) => ({ reason: error.message, isViolation: error instanceof Violated, folder: this.folder }),
    );
    if (failure) await this.keepEvidence(failure.reason);
    const bookings = this.books.statements.read().length;
    const inventoryLines = this.books.countInventoryLines();
    const durableRequests = this.books.requests.filter((each) => each.durable && each.acknowledgedAt).length;
    const coverage = this.counts();
    this.isOver = true;
    for (const close of this.closers.reverse()) await close();
    if (!failure) rmSync(this.folder, { recursive: true });
    const seconds = Math.round((performance.now() - this.startedAt) / 1000);
    return {
      workload,
      seed,
      layout,
      shards,
      worst: this.options.worst ?? 'data-loss',
      seconds,
      faults: this.faults,
      bookings,
      inventoryLines,
      durableRequests,
      coverage,
      ...(failure && { failure }),
    };
  }

  private async drive(): Promise<void> {
    const { workload, seed, layout, faults } = this.options;
    const opening = workload === 'cache' ? selectFaults(layout, this.options).filter(({ proves }) => proves) : [];
    const goals: Counted[] =
      workload === 'cache' ? [...CACHE_EVENTS, ...opening.map(({ proves }) => proves!)] : [...SERVICE_EVENTS];
    const scene = await this.setUp();
    const rounds = schedule(seed, layout, this.options, opening);
    for (let round = 1; this.faults.length < faults; round++) {
      if (round > faults + MAX_EXTRA_ROUNDS) throw new Error('too few faults take effect');
      await this.play(scene, rounds.next().value);
    }
    for (let round = 0; round < MAX_EXTRA_ROUNDS && unreached(this.counts(), goals).length > 0; round++)
      await this.play(scene, rounds.next().value);
    const missed = unreached(this.counts(), goals);
    // The last round meets the job while it closes its windows and sinks.
    this.log('The input ends.');
    const finished = once(scene.pool.notices, 'finished');
    this.books.endInput();
    void this.serviceCaller?.settle();
    await this.play(scene, rounds.next().value);
    await this.proof;
    const quieting = setTimeout(() => this.callers!.stopRequesting(), FINISH_UNDER_LOAD_MS);
    await this.within('the job to finish', finished).finally(() => clearTimeout(quieting));
    await this.checkResults(scene.pool);
    if (missed.length > 0)
      throw new Error(`the run has not reached what it is for: it counted no ${missed.join(', no ')}`);
  }

  private counts(): Coverage {
    return { ...this.coverage, ...this.books.countServices() };
  }

  private async setUp(): Promise<Scene> {
    const { workload, seed, shards, verify } = this.options;
    const { folder, coverage } = this;
    const log = (line: string): void => this.log(line);
    const fail = (reason: string): void => this.failed.reject(new Error(reason));
    const s3 = await startS3();
    const store = await startStoreProxy(s3.port, log);
    this.closers.push(s3.stop, store.stop);
    const layout = await startLayout(this.options.layout);
    this.layout = layout;
    this.closers.push(layout.stop);

    const s3Options = { ...s3.options, endpoint: store.endpoint };
    const options = {
      redis: layout.url,
      checkpoints: s3.url,
      s3: s3Options,
      lease: LEASE_MS,
      shards,
      ...(workload === 'cache' && { cacheBytes: CACHE_BYTES }),
    };
    const env = { ...s3.env, KEYLOOM_VERIFY: verify ? '1' : '' };
    const pool = new WorkerPool({
      start: { type: 'start', workload, seed, folder, options },
      env,
      coverage,
      log,
      fail,
    });
    this.closers.push(() => pool.kill());
    await this.within('the workers to join', pool.fill());
    const callers = await Callers.start(seed, layout.url, this.books.requests, fail);
    this.callers = callers;
    if (workload === 'bank') this.serviceCaller = await ServiceCaller.start(layout.url, this.books.dealings, fail);
    this.books.beginInput();
    this.closers.push(
      () => callers.close(),
      () => this.serviceCaller?.close(),
      () => this.books.endInput(),
    );
    await this.within('the first checkpoint', callers.roundTrip());

    const names = (await layout.masters()).map((master) => master.command<string[]>('KEYS', `keyloom:{${JOB}:*}:job`));
    const records = (await Promise.all(names)).flat().sort();
    if (records.length !== shards) throw new Error(`the job has ${records.length} shards instead of ${shards}`);
    const scene: Scene = {
      pool,
      layout,
      store,
      cutter,
      shards,
      records,
      hasTwoMasters: false,
      reached: (election) => addTo(coverage, election),
      count: (kind, detail, phase) => {
        this.faults.push({ kind, phase });
        log(`FAULT ${this.faults.length}: ${kind}${phase ? `, in ${phase}` : ''} (${detail})`);
      },
    };
    pool.notices.on('restored', () => this.onRestored(scene));
    return scene;
  }

  /** Every round is followed by a checkpoint, so that no fault meets a job at a standstill. */
  private async play(scene: Scene, round: Planned[]): Promise<void> {
    this.log(`ROUND: ${round.map(({ fault }) => fault.name).join('; ')}`);
    this.restores = 0;
    const injected = round.map(async ({ fault, afterMs, seed }) => {
      await sleep(afterMs);
      if (fault.severity === 'new-server') this.books.hasNewServer = true;
      if (fault.severity === 'data-loss') this.books.losses.push({ from: performance.now(), to: Infinity });
      await fault.inject(scene, new Random(seed));
    });
    await this.within('the faults to end', Promise.all(injected));
    this.log('The faults are over.');
    const noting = setInterval(
      async () => this.log(`SLOW: ${(await describeShards(scene)).join('\n')}`),
      SLOW_MS,
    ).unref();
    const checkpointed = once(scene.pool.notices, 'checkpointed').finally(() => clearInterval(noting));
    const lastProof = this.proof;
    this.proof = this.proveProgress();
    this.proof.catch(this.failed.reject);
    await Promise.all([
      this.within('a checkpoint', checkpointed),
      this.within('the workers', scene.pool.fill()),
      lastProof,
    ]);
    const now = performance.now();
    if (now < this.nextCheckAt) return;
    // Checking early keeps the cause near the end of the log, but must not hold up the store, which runs in this process.
    this.books.isOutputDue();
    this.nextCheckAt = now + 40 * (performance.now() - now);
  }

  /** What a user would call progress: a durable call is answered, and output arrives. It may take the next round too. */
  private async proveProgress(): Promise<void> {
    const delivered = this.books.statements.countFiles();
    const losses = this.books.losses.filter(({ to }) => to === Infinity);
    await this.within('a durable call', this.callers!.roundTrip());
    for (const loss of losses) loss.to = Math.min(loss.to, performance.now());
    await this.waitFor('output', () => this.books.statements.countFiles() > delivered);
  }

  private onRestored({ hasTwoMasters }: Scene): void {
    if (this.books.losses.every(({ to }) => to < Infinity))
      this.failed.reject(new Violated('the job has gone back to a checkpoint, although Redis had lost nothing'));
    if (!hasTwoMasters && ++this.restores > MAX_RESTORES_PER_ROUND)
      this.failed.reject(new Violated('the job restores again and again, so its checkpoint is not consistent'));
  }

  private async checkResults(pool: WorkerPool): Promise<void> {
    await this.within(
      'the clients to be answered',
      Promise.all([this.callers!.settle(), this.serviceCaller?.settle()]),
    );
    // Timers by the clock outlast the input. Once no more output comes, whatever is still missing has been lost.
    const { books } = this;
    for (let isComing = true; isComing; ) {
      const files = books.countFiles();
      isComing =
        books.isOutputDue() &&
        (await until(() => books.countFiles() > files, 'output', STALL_MS / 3).catch(() => false));
    }
    await this.within('the workers to stop', pool.stop());
    const inventory = await this.within('the inventory', this.callers!.inventoryState(books.inventoryKeys()));
    const services = this.serviceCaller && (await this.within('the services', this.serviceCaller.state()));
    books.close(await this.within('the state', this.callers!.state()), inventory, services);
  }

  private waitFor(what: string, condition: () => boolean): Promise<unknown> {
    return this.within(what, until(condition, what, 2 * STALL_MS));
  }

  private async within<T>(what: string, work: Promise<T>): Promise<T> {
    const stall = new Error(`the run has stalled: it waited ${STALL_MS / 1000} s for ${what}`);
    const timer = setTimeout(this.failed.reject, STALL_MS, stall);
    return Promise.race([this.failed.promise, work]).finally(() => clearTimeout(timer));
  }

  private async keepEvidence(reason: string): Promise<void> {
    this.log(`FAILED: ${reason}`);
    const { requests, losses, dealings } = this.books;
    const times = { startedAt: this.startedAt, losses, requests, ...dealings, watched: undefined };
    writeFileSync(join(this.folder, 'requests.json'), JSON.stringify(times));
    if (this.layout) await dumpRedis(this.layout, this.folder);
  }

  private log(line: string): void {
    if (this.isOver) return;
    const stamped = `${((performance.now() - this.startedAt) / 1000).toFixed(3).padStart(8)} ${line}`;
    appendFileSync(join(this.folder, 'log'), `${stamped}\n`);
    this.options.echo?.(stamped);
  }
}
