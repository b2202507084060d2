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
import { crashErrorOf, Evidence } from './evidence.js';
import { announceHeadway } from './headway.js';
import { inSpan, runningSpan, type Span, type SpanOwner, startTracing } from './tracer.js';
import type { Vitals } from './vitals.js';

const REFRESH_MS = 1000;
/** How long a task that gets nowhere reports each piece of work to Redis before it runs. */
const STEPPING_MS = 10_000;
const MAX_NOTED_POSITIONS = 8192;
/** Once a worker has stalled, the next gives work its handler's timeout, but no less than a busy machine may need. */
const MIN_BLOCK_MS = 5000;
const DEFAULT_BLOCK_MS = 30_000;
/** A death that is older was logged by an earlier worker. */
const NEWS_MS = 2000;
const MAX_REPORT_CHARS = 2000;

/** The heartbeat thread, which can reach Redis when the main thread cannot. */
export interface Reporter {
  readonly vitals: Vitals;
  readonly stallLimitMs: number;
  /** Resolves once the thread follows the suspects in `vitals`, or has ceased to. */
  watch(isWatching: boolean): Promise<void>;
  /** Blocks until Redis has the report. Returns false if that takes too long. */
  report(report: CrashReport | undefined, endsSession: boolean): boolean;
}

export interface SessionWatchSetup {
  readonly home: Link;
  readonly session: string;
  readonly instance: string;
  readonly log: Logger;
  readonly signal: AbortSignal;
  readonly reporter: Reporter;
  supervise(work: Promise<unknown>): void;
}

/**
 * Finds the work that crashes a job's workers. A session looks at the recent deaths whenever it takes tasks, which is
 * all that a healthy job pays. After a few it _watches_: it knows which work is running, and if it dies, leaves a report
 * that names it. Work that enough reports name is not run again.
 */
export class SessionWatch implements CrashWatch, SpanOwner {
  isOn = false;
  evidence = new Evidence([]);
  private readonly vitals: Vitals;
  private readonly positions = new Set<number>();
  /** By task: until when it reports each piece of work beforehand. */
  private readonly stepping = new Map<string, number>();
  private hasSuddenReport = false;
  private canStep = true;
  /** By task: the deaths whose suspects it has set aside since its last commit. */
  private readonly applied = new Map<string, string[]>();
  private lastToldOf: string | undefined;
  private uncaught: ErrorReport | undefined;
  private stop: (() => void) | undefined;

  constructor(private readonly setup: SessionWatchSetup) {
    this.vitals = setup.reporter.vitals;
    setup.signal.addEventListener('abort', () => this.stop?.(), { once: true });
  }

  /** Tasks must not start before this has resolved. */
  async beforeStarting(
    tasks: readonly { task: string; cursor: number; position: Buffer | undefined }[],
  ): Promise<void> {
    const { home, session, instance } = this.setup;
    await this.adopt(await readDeaths(home, instance, { session, note: { instance } }));
    const [last] = this.evidence.deaths;
    if (!last || (last.report && last.report.cause !== 'sudden')) return;
    for (const { task, cursor, position } of tasks) {
      const hash = originOf(`${task} ${cursor} ${position?.toString('base64')}`);
      if (this.positions.size < MAX_NOTED_POSITIONS) this.positions.add(hash);
      if (this.evidence.isStuckAt(hash)) this.stepping.set(task, performance.now() + STEPPING_MS);
    }
    await readDeaths(home, instance, { session, note: { instance, positions: [...this.positions] } });
  }

  run(work: WatchedWork, start: () => void): CrashError | undefined {
    const span = new WorkSpan(this, work, { count: 0 }, 0);
    const verdict = this.takeVerdict(work.task, span.suspect);
    if (!verdict) inSpan(span, start);
    return verdict;
  }

  /** Like `run`, for work that cannot be set aside. */
  observe<T>(work: WatchedWork, start: () => T): T {
    return inSpan(new WorkSpan(this, work, { count: 0 }, 0), start);
  }

  pulse(): void {
    this.vitals.pulse();
  }

  /** Brackets users' code, be it watched or not. Only a worker that is inside it is killed for a stall. */
  addBusy(change: 1 | -1): void {
    this.vitals.addBusy(change);
  }

  /** The error to set a suspect aside with, if it has crashed enough workers. The caller must then do so. */
  takeVerdict(task: string, suspect: string): CrashError | undefined {
    return this.evidence.isProven(suspect) ? this.convict(task, [suspect]) : undefined;
  }

  /** The error for work that the deaths naming any of `suspects` have proven guilty. The caller must set it aside. */
  convict(task: string, suspects: string[]): CrashError {
    const deaths = suspects.flatMap((suspect) => this.evidence.against(suspect));
    this.applied.set(task, [...(this.applied.get(task) ?? []), ...deaths.map(({ session }) => session)]);
    return crashErrorOf(deaths);
  }

  /**
   * Call it when the work of these tasks goes into a commit, and its result when that has landed. Until then the verdicts
   * stand, in case of another crash; afterwards they must not, so that a dead letter can be retried.
   */
  sealVerdicts(isSealed: (task: string) => boolean): (() => void) | undefined {
    if (this.applied.size === 0) return undefined;
    const tasks = [...this.applied.keys()].filter(isSealed);
    const settled = tasks.flatMap((task) => this.applied.get(task)!);
    for (const task of tasks) this.applied.delete(task);
    if (settled.length === 0) return undefined;
    return () => {
      this.setup.supervise(this.refresh(settled));
      announceHeadway();
    };
  }

  onRunning(span: Span | undefined): void {
    const { evidence, setup } = this;
    const timeoutMs = Math.max(span?.work.timeoutMs ?? DEFAULT_BLOCK_MS, MIN_BLOCK_MS);
    this.vitals.setSuspect(span?.suspect, evidence.hasStalled ? timeoutMs : setup.reporter.stallLimitMs);
    const steps = span !== undefined && this.mustStep(span.work);
    if (!steps && !this.hasSuddenReport) return;
    this.hasSuddenReport = steps;
    if (!setup.reporter.report(steps ? { cause: 'sudden', suspect: span.suspect } : undefined, false))
      this.canStep = false;
  }

  /** A death on the spot leaves no time for a report, so where one is likely, the report is made beforehand. */
  private mustStep({ task, name, arrivedAt = Infinity }: WatchedWork): boolean {
    if (!this.isOn || !this.canStep) return false;
    if (arrivedAt < this.evidence.stuckBefore || this.evidence.accuses(name, 'sudden')) return true;
    return this.stepping.size > 0 && performance.now() < (this.stepping.get(task) ?? 0);
  }

  private async refresh(settled?: string[]): Promise<void> {
    const { home, session, instance } = this.setup;
    await this.adopt(await readDeaths(home, instance, { session, settled }));
  }

  private async adopt({ now, deaths }: Deaths): Promise<void> {
    const { log, reporter, signal } = this.setup;
    signal.throwIfAborted();
    this.evidence = new Evidence(deaths);
    if (deaths[0] && deaths[0].at >= now - NEWS_MS) this.tellOf(deaths[0]);
    if (this.isOn === now < this.evidence.watchUntil) return;
    if (this.isOn) {
      this.stop?.();
    } else {
      log.info('Workers have died lately, so this one notes what it runs for a while, in case a record is the cause.');
      this.start();
    }
    await reporter.watch(this.isOn);
  }

  private tellOf({ session, report }: Death): void {
    if (!report || session === this.lastToldOf) return;
    this.lastToldOf = session;
    const { suspect } = report;
    const subject = suspect === undefined ? 'A worker' : `While it ran ${parseSuspect(suspect).name}, a worker`;
    this.setup.log.error(`${subject} ${describeCrash(report)}`);
    if (suspect !== undefined && this.evidence.against(suspect).length === 1) announceHeadway();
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
    // A program that handles such errors itself may well live on.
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

/** A piece of work as a whole, or one of the calls of users' code within it, which are numbered from 1. */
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
