import { type ChildProcess, fork } from 'node:child_process';
import { extname } from 'node:path';
import { stderrLogger as log, logFormat } from '../../base/log/log.js';
import { DEFAULT_DATA_DIR } from '../../storage/private-redis/data-dir.js';
import { type PrivateRedis, privateRedis } from '../../storage/private-redis/private-redis.js';
import type { JobSummary } from '../../worker/membership/summary.js';
import type { WorkerOptions } from '../../worker/options.js';
import { DescribedError } from '../exit.js';
import type { JobOutline, RunObserver } from './run-worker.js';
import { whenAborted } from './signals.js';
import type { SupervisorMessage, WorkerMessage } from './worker-messages.js';

/** The place of one of the N workers. When its process dies, a new one takes the slot over. */
interface Slot {
  readonly index: number;
  child?: ChildProcess;
  /** Its process has loaded the job file, and waits for the `start` message. */
  waiting?: boolean;
  restart?: NodeJS.Timeout;
  /** Its process has joined the job, so a record may be the cause if it dies. */
  hasStarted?: boolean;
  /**
   * The deaths of its processes within the last minute. Cleared whenever a worker gets closer to the record that causes
   * them.
   */
  deaths: { at: number; killed: boolean; hadStarted: boolean }[];
}

const WORKER_PROCESS = new URL(`./worker-process${extname(import.meta.url)}`, import.meta.url);
const STOP_TIMEOUT_MS = 15_000;
/** The delay before a restart grows by this much with each recent death in the slot. */
const RESTART_STEP_MS = 100;
const MAX_FAILED_STARTS_A_MINUTE = 5;
/** Well above the number of crashes that workers need to find the record that causes them. */
const MAX_CRASHES_A_MINUTE = 12;

/** Keeps the private Redis up, if the job uses it, even when every worker is dead at once. */
export async function holdPrivateRedis({ redis, dataDir }: WorkerOptions): Promise<PrivateRedis | undefined> {
  return redis === undefined ? privateRedis(dataDir ?? DEFAULT_DATA_DIR, log) : undefined;
}

/**
 * Runs a job file in several processes and replaces those that die. The first starts alone, so that `fresh`
 * happens once and a wrong setting is reported once.
 */
export class Supervisor {
  private readonly slots: Slot[];
  private endsWithInput = false;
  /** The first process that started. Only it can tell whether the job was finished before this run. */
  private first: ChildProcess | undefined;
  private finished = false;
  private halted = false;
  private stopping = false;
  private failure: unknown;
  private redis: Promise<PrivateRedis | undefined> | undefined;
  private onAllEnded = (): void => {};

  constructor(
    private readonly file: string,
    private readonly options: WorkerOptions,
    workers: number,
    private readonly observer: RunObserver,
  ) {
    this.slots = Array.from({ length: workers }, (_, index) => ({ index, deaths: [] }));
  }

  /** Resolves when the input is done or `stop` aborts, and all processes have ended. Rejects if a worker fails. */
  async run(stop: AbortSignal): Promise<void> {
    const killAll = (): void => this.signalAll('SIGKILL');
    process.once('exit', killAll);
    await new Promise<void>((resolve) => {
      this.onAllEnded = resolve;
      for (const slot of this.slots) this.launch(slot);
      void whenAborted(stop).then(() => this.stopAll());
    });
    process.off('exit', killAll);
    await (await this.redis)?.release();
    // A process that was still starting when the job stopped has been refused, which is no failure of the run.
    if (this.failure && !this.halted) throw this.failure;
  }

  private launch(slot: Slot): void {
    const env = { ...process.env, KEYLOOM_LOG_FORMAT: logFormat() };
    const child = fork(WORKER_PROCESS, { env, stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
    slot.child = child;
    slot.waiting = false;
    slot.hasStarted = false;
    child.on('message', (report: WorkerMessage) => this.onReport(slot, report));
    child.on('error', (error) => this.fail(error));
    child.on('close', (code, signal) => this.onEnd(slot, code, signal));
  }

  private onReport(slot: Slot, report: WorkerMessage): void {
    switch (report.type) {
      case 'listening': {
        const { port, fresh } = this.options;
        const isFirst = slot.index === 0 && !this.first;
        const options = { ...this.options, port: port && port + slot.index, fresh: fresh && isFirst };
        this.send(slot, { type: 'load', file: this.file, options, traceImports: 'imported' in this.observer });
        break;
      }
      case 'imported':
        this.observer.imported?.(report.files);
        break;
      case 'loaded':
        this.onLoaded(slot, report.job).catch((error) => this.fail(error));
        break;
      case 'restoring':
        this.observer.restoring?.(report.progress);
        break;
      case 'started':
        log.info(`Worker ${slot.index + 1} of ${this.slots.length} runs as process ${slot.child?.pid}.`);
        slot.hasStarted = true;
        this.first ??= slot.child;
        this.redis ??= holdPrivateRedis(this.options).catch((error) => void this.fail(error));
        this.observer.started?.();
        this.startWaiting();
        break;
      case 'crash-headway':
        for (const each of this.slots) each.deaths = [];
        break;
      case 'halted':
        if (!this.halted) this.observer.halted(report.location);
        this.halted = true;
        this.stopAll();
        break;
      case 'finished':
        this.onFinished(slot, report.summary);
        break;
      case 'failed':
        this.fail(new DescribedError(report.description));
        break;
    }
  }

  private async onLoaded(slot: Slot, job: JobOutline): Promise<void> {
    const { child } = slot;
    this.endsWithInput = job.endsWithInput;
    await this.observer.loaded(job);
    if (slot.child !== child) return;
    slot.waiting = true;
    this.startWaiting();
  }

  private startWaiting(): void {
    for (const slot of this.first ? this.slots : this.slots.slice(0, 1)) {
      if (slot.waiting && !this.stopping) this.send(slot, { type: 'start' });
      slot.waiting = false;
    }
  }

  private onFinished(slot: Slot, summary: JobSummary): void {
    const isFirst = slot.child === this.first;
    if (this.finished || (summary.alreadyFinished && !isFirst && this.first?.connected)) return;
    this.finished = true;
    this.observer.finished({ ...summary, alreadyFinished: summary.alreadyFinished && isFirst });
    if (this.endsWithInput) this.stopAll();
  }

  private onEnd(slot: Slot, code: number | null, signal: NodeJS.Signals | null): void {
    const who = `Worker ${slot.index + 1} (process ${slot.child?.pid})`;
    slot.child = undefined;
    if (this.stopping) {
      this.endIfEmpty();
      return;
    }
    const how = signal ? `was killed by ${signal}` : `ended with exit code ${code}`;
    const at = performance.now();
    const death = { at, killed: signal === 'SIGKILL', hadStarted: slot.hasStarted === true };
    slot.deaths = [...slot.deaths.filter((earlier) => at - earlier.at < 60_000), death];
    const similarDeaths = slot.deaths.filter(
      ({ killed, hadStarted }) => !killed && hadStarted === death.hadStarted,
    ).length;
    if (similarDeaths >= (death.hadStarted ? MAX_CRASHES_A_MINUTE : MAX_FAILED_STARTS_A_MINUTE)) {
      this.fail(new DescribedError(`${who} ${how}, ${similarDeaths} times within a minute, so the run ends.`));
      return;
    }
    slot.restart = setTimeout(() => {
      log.warn(`${who} ${how}; starting another.`);
      this.launch(slot);
    }, slot.deaths.length * RESTART_STEP_MS);
  }

  private send(slot: Slot, message: SupervisorMessage): void {
    // A send fails only if the process has died, which its 'close' event handles.
    slot.child?.send(message, () => {});
  }

  private fail(error: unknown): void {
    this.failure ??= error;
    this.stopAll();
  }

  private stopAll(): void {
    if (this.stopping) return;
    this.stopping = true;
    for (const slot of this.slots) clearTimeout(slot.restart);
    this.signalAll('SIGTERM');
    setTimeout(() => this.signalAll('SIGKILL'), STOP_TIMEOUT_MS).unref();
    this.endIfEmpty();
  }

  private signalAll(signal: NodeJS.Signals): void {
    for (const { child } of this.slots) child?.kill(signal);
  }

  private endIfEmpty(): void {
    if (this.slots.every(({ child }) => !child)) this.onAllEnded();
  }
}
