/*
 * The crashes folder finds the record that crashes a job's workers (a poison pill), so that it becomes a dead letter
 * and does not crash them for ever. Redis keeps a list of deaths: sessions that ended without leaving. After a few
 * deaths, workers _watch_: they trace which work is running, and a worker that dies leaves a report that names that
 * work, the _suspect_. A suspect that enough reports name gets a _verdict_: a `CrashError` that is raised instead of
 * running it. Once the resulting dead letter is committed, those deaths are _settled_. docs/crashes.md gives the rules
 * for users.
 *
 * - session-watch.ts is the entry point for tasks. It reads the deaths, starts and stops watching, and gives verdicts.
 * - crash-history.ts works out from the deaths how long to watch, and which suspects are confirmed.
 * - tracer.ts follows the running work through async calls. watched-batch.ts finds the bad record in a sink's batch.
 * - watchdog.js runs in the heartbeat thread, and reports stalls and memory growth. vitals.js is the memory that it
 *   shares with the main thread. dedicated-process.ts says whether any long block may kill the process.
 * - crash-progress.ts tells the command line's supervisor that restarting the workers is getting somewhere.
 *
 * Invariants:
 * - A healthy job traces nothing. A session only reads the deaths and stores its note when it takes tasks.
 * - A death without a report blames no work.
 * - Every worker gives the same work the same suspect text, so reports from different workers add up.
 * - A verdict stands until its dead letter is committed, and no longer, so that the dead letter can be retried.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type { CrashError, CrashWatch, WatchedWork } from '../../base/crash-watch.js';
import { type ErrorReport, reportOf } from '../../base/describe.js';
import type { Logger } from '../../base/log/log.js';
import { originOf } from '../../dispatcher/lineage.js';
import {
  type CrashReport,
  type Death,
  type Deaths,
  describeCrash,
  parseSuspect,
  readDeaths,
  suspectToText,
} from '../../storage/redis/crash-notes.js';
import type { Link } from '../../storage/redis/link.js';
import { CrashHistory, crashErrorOf } from './crash-history.js';
import { announceCrashProgress } from './crash-progress.js';
import { inSpan, runningSpan, type Span, type SpanOwner, startTracing } from './tracer.js';
import type { Vitals } from './vitals.js';

/** How often a watching session reads the deaths again. */
const REFRESH_MS = 1000;
/** For how long a task at whose position workers keep dying reports each piece of work to Redis before it runs. */
const REPORT_AHEAD_MS = 10_000;
const MAX_NOTED_POSITIONS = 8192;
/**
 * After a stall, work may block the main thread only for its handler's timeout, but at least this long, since the
 * machine may be busy.
 */
const MIN_BLOCK_MS = 5000;
/** Takes the place of the timeout for work that has no handler. */
const DEFAULT_BLOCK_MS = 30_000;
/** Only a death that was found this recently is logged. An older one was logged by another worker. */
const LOG_DEATH_WITHIN_MS = 2000;
const MAX_REPORT_CHARS = 2000;

/** The heartbeat thread, which can reach Redis when the main thread cannot. */
export interface CrashReporter {
  readonly vitals: Vitals;
  readonly stallLimitMs: number;
  /**
   * Tells the thread to start or stop reading the suspect in `vitals`. A start resolves once the thread is ready to
   * report.
   */
  watch(isWatching: boolean): Promise<void>;
  /**
   * Replaces the session's report (`undefined` withdraws it), and blocks until it is sent. Returns false on a timeout.
   */
  report(report: CrashReport | undefined, endsSession: boolean): boolean;
}

export interface SessionWatchSetup {
  readonly home: Link;
  readonly session: string;
  readonly instance: string;
  readonly log: Logger;
  readonly signal: AbortSignal;
  readonly reporter: CrashReporter;
  supervise(work: Promise<unknown>): void;
}

/** One session's `CrashWatch`. Tasks run users' code through it while `isOn` is set. */
export class SessionWatch implements CrashWatch, SpanOwner {
  isOn = false;
  history = new CrashHistory([]);
  private readonly vitals: Vitals;
  /**
   * A hash of the position at which each task was taken. They go into the session's note after an unexplained death.
   */
  private readonly positionHashes = new Set<number>();
  /** By task: until when (by `performance.now()`) it reports each piece of work before running it. */
  private readonly reportAheadUntil = new Map<string, number>();
  /** Whether a report was made ahead of the running work. It must be withdrawn when that work is left. */
  private hasSuddenReport = false;
  /** False once a report has timed out. Each further one might block the main thread for as long. */
  private canReportAhead = true;
  /** By task: the deaths (by session id) behind the verdicts that it has been given since its last commit. */
  private readonly uncommittedVerdicts = new Map<string, string[]>();
  private lastLoggedSession: string | undefined;
  /** The latest uncaught error, for the report if the process now exits. */
  private uncaught: ErrorReport | undefined;
  /** Stops watching. Set only while `isOn`. */
  private stop: (() => void) | undefined;

  constructor(private readonly setup: SessionWatchSetup) {
    this.vitals = setup.reporter.vitals;
    setup.signal.addEventListener('abort', () => this.stop?.(), { once: true });
  }

  /**
   * Stores the session's note and reads the deaths. If the last death is unexplained, it also notes where these tasks
   * start, so that repeated deaths at one position show. The tasks must not start before this has resolved.
   */
  async beforeStarting(
    tasks: readonly { task: string; cursor: number; position: Buffer | undefined }[],
  ): Promise<void> {
    const { home, session, instance } = this.setup;
    await this.applyDeaths(await readDeaths(home, instance, { session, note: { instance } }));
    const [last] = this.history.deaths;
    if (!last || (last.report && last.report.cause !== 'sudden')) return;
    for (const { task, cursor, position } of tasks) {
      const hash = originOf(`${task} ${cursor} ${position?.toString('base64')}`);
      if (this.positionHashes.size < MAX_NOTED_POSITIONS) this.positionHashes.add(hash);
      if (this.history.isStuckAt(hash)) this.reportAheadUntil.set(task, performance.now() + REPORT_AHEAD_MS);
    }
    await readDeaths(home, instance, { session, note: { instance, positions: [...this.positionHashes] } });
  }

  run(work: WatchedWork, start: () => void): CrashError | undefined {
    const span = new WorkSpan(this, work, { count: 0 }, 0);
    const verdict = this.takeVerdict(work.task, span.suspect);
    if (!verdict) inSpan(span, start);
    return verdict;
  }

  /**
   * Like `run`, but for work that cannot become a dead letter: it is named in reports, but gets no verdict as a whole.
   */
  observe<T>(work: WatchedWork, start: () => T): T {
    return inSpan(new WorkSpan(this, work, { count: 0 }, 0), start);
  }

  pulse(): void {
    this.vitals.pulse();
  }

  /**
   * Call with 1 before users' code and -1 after it, also when not watching. The watchdog kills a stalled worker only in
   * between, unless the process is dedicated or a suspect is running.
   */
  addBusy(change: 1 | -1): void {
    this.vitals.addBusy(change);
  }

  /**
   * Returns the verdict if the suspect has crashed enough workers. The caller must then treat the work as failed with
   * it.
   */
  takeVerdict(task: string, suspect: string): CrashError | undefined {
    return this.history.isConfirmed(suspect) ? this.verdictFor(task, [suspect]) : undefined;
  }

  /**
   * Makes the verdict from the deaths that name any of `suspects`. The caller must treat the work as failed with it.
   */
  verdictFor(task: string, suspects: string[]): CrashError {
    const deaths = suspects.flatMap((suspect) => this.history.deathsNaming(suspect));
    this.uncommittedVerdicts.set(task, [
      ...(this.uncommittedVerdicts.get(task) ?? []),
      ...deaths.map(({ session }) => session),
    ]);
    return crashErrorOf(deaths);
  }

  /**
   * Call this when the work of the tasks that `isSealed` selects goes into a commit, and call the returned function
   * once the commit has succeeded. That settles the deaths behind their verdicts. Until then the verdicts must stand,
   * in case of another crash. Afterwards they must not, so that the dead letter can be retried.
   */
  sealVerdicts(isSealed: (task: string) => boolean): (() => void) | undefined {
    if (this.uncommittedVerdicts.size === 0) return undefined;
    const tasks = [...this.uncommittedVerdicts.keys()].filter(isSealed);
    const settled = tasks.flatMap((task) => this.uncommittedVerdicts.get(task)!);
    for (const task of tasks) this.uncommittedVerdicts.delete(task);
    if (settled.length === 0) return undefined;
    return () => {
      this.setup.supervise(this.refresh(settled));
      announceCrashProgress();
    };
  }

  onRunning(span: Span | undefined): void {
    const { history, setup } = this;
    const timeoutMs = Math.max(span?.work.timeoutMs ?? DEFAULT_BLOCK_MS, MIN_BLOCK_MS);
    this.vitals.setSuspect(span?.suspect, history.hasStalled ? timeoutMs : setup.reporter.stallLimitMs);
    const reportsAhead = span !== undefined && this.mustReportAhead(span.work);
    if (!reportsAhead && !this.hasSuddenReport) return;
    this.hasSuddenReport = reportsAhead;
    if (!setup.reporter.report(reportsAhead ? { cause: 'sudden', suspect: span.suspect } : undefined, false))
      this.canReportAhead = false;
  }

  /**
   * An instant death, as in native code, leaves no time for a report. So work that may cause one is reported before it
   * runs, and the report is withdrawn afterwards.
   */
  private mustReportAhead({ task, name, arrivedAt = Infinity }: WatchedWork): boolean {
    if (!this.isOn || !this.canReportAhead) return false;
    if (arrivedAt < this.history.stuckBefore || this.history.hasCrashIn(name, 'sudden')) return true;
    return this.reportAheadUntil.size > 0 && performance.now() < (this.reportAheadUntil.get(task) ?? 0);
  }

  private async refresh(settled?: string[]): Promise<void> {
    const { home, session, instance } = this.setup;
    await this.applyDeaths(await readDeaths(home, instance, { session, settled }));
  }

  /** Replaces the history, and starts or stops watching as it demands. */
  private async applyDeaths({ now, deaths }: Deaths): Promise<void> {
    const { log, reporter, signal } = this.setup;
    signal.throwIfAborted();
    this.history = new CrashHistory(deaths);
    if (deaths[0] && deaths[0].at >= now - LOG_DEATH_WITHIN_MS) this.logDeath(deaths[0]);
    if (this.isOn === now < this.history.watchUntil) return;
    if (this.isOn) {
      this.stop?.();
    } else {
      log.info('Workers have died lately, so this one notes what it runs for a while, in case a record is the cause.');
      this.start();
    }
    await reporter.watch(this.isOn);
  }

  private logDeath({ session, report }: Death): void {
    if (!report || session === this.lastLoggedSession) return;
    this.lastLoggedSession = session;
    const { suspect } = report;
    const subject = suspect === undefined ? 'A worker' : `While it ran ${parseSuspect(suspect).name}, a worker`;
    this.setup.log.error(`${subject} ${describeCrash(report)}`);
    if (suspect !== undefined && this.history.deathsNaming(suspect).length === 1) announceCrashProgress();
  }

  private start(): void {
    const stopTracing = startTracing();
    process.on('uncaughtExceptionMonitor', this.onUncaught).prependListener('exit', this.onExit);
    const stop = (): void => {
      process.off('uncaughtExceptionMonitor', this.onUncaught).off('exit', this.onExit);
      stopTracing();
      this.isOn = false;
      this.stop = undefined;
    };
    this.isOn = true;
    this.stop = stop;
    const refreshing = async (): Promise<void> => {
      while (this.stop === stop) {
        await sleep(REFRESH_MS, undefined, { signal: this.setup.signal });
        await this.refresh();
      }
    };
    this.setup.supervise(refreshing());
  }

  private readonly onUncaught = (error: unknown): void => {
    const { name, message, stack } = reportOf(error);
    const clip = (text: string): string => text.slice(0, MAX_REPORT_CHARS).toWellFormed();
    const uncaught = { name, message: clip(message), stack: stack && clip(stack) };
    this.uncaught = uncaught;
    // The process may survive the error through its own handler, and a later exit must not be blamed on it.
    setTimeout(() => {
      if (this.uncaught === uncaught) this.uncaught = undefined;
    }, REFRESH_MS).unref();
  };

  private readonly onExit = (): void => {
    const span = runningSpan();
    if (span?.owner !== this) return;
    const { uncaught: error } = this;
    this.setup.reporter.report({ cause: error ? 'error' : 'exit', error, suspect: span.suspect }, true);
  };
}

/** The span of a piece of work as a whole (call 0), or of one call of users' code within it (numbered from 1). */
class WorkSpan implements Span {
  readonly suspect: string;
  readonly whole: WorkSpan;

  constructor(
    readonly owner: SessionWatch,
    readonly work: WatchedWork,
    private readonly calls: { count: number },
    call: number,
    whole?: WorkSpan,
  ) {
    this.suspect = suspectToText({ step: work.step, name: work.name, call });
    this.whole = whole ?? this;
    owner.pulse();
  }

  next(place: number | string | undefined): WorkSpan {
    const { owner, calls, whole } = this;
    const { work } = whole;
    const span =
      place === undefined
        ? new WorkSpan(owner, work, calls, ++calls.count, whole)
        : new WorkSpan(owner, { ...work, name: `${work.name} at ${place}` }, calls, 0, whole);
    const verdict = owner.takeVerdict(work.task, span.suspect);
    if (verdict) throw verdict;
    return span;
  }
}
