import { relative } from 'node:path';
import { childOf } from '../../base/async/signal.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { WorkerOptions } from '../../worker/options.js';
import { logFailure } from '../exit.js';
import type { JobOutline, RunObserver } from './run-worker.js';
import { holdPrivateRedis, Supervisor } from './supervisor.js';
import { WatchedFiles } from './watched-files.js';

/** One load of the job's code, in processes of its own. */
interface Version {
  readonly files: WatchedFiles;
  /** Aborted to stop this version's processes, and when they have ended. */
  readonly ending: AbortController;
  /** Set once the file has loaded. */
  job?: JobOutline;
  started?: boolean;
  ended?: Promise<void>;
}

/**
 * Runs a job file, and again whenever it or one of its imports changes. New code is loaded while the old still runs,
 * and starts once the old has stopped. So the two never run the job together, and a file that fails to load stops
 * nothing.
 */
export class Watch {
  /** The versions whose processes have not ended, oldest first. */
  private versions: Version[] = [];
  private lastStarted: JobOutline | undefined;
  private redis: ReturnType<typeof holdPrivateRedis> | undefined;

  constructor(
    private readonly file: string,
    private readonly options: WorkerOptions,
    private readonly workers: number,
    private readonly observer: RunObserver,
  ) {}

  /** Resolves when `stop` has aborted and all processes have ended. */
  async run(stop: AbortSignal): Promise<void> {
    while (!stop.aborted) {
      const version = this.launch(stop);
      const changed = await version.files.changed(stop);
      if (changed) log.info(`${relative('.', changed)} has changed; reloading.`);
      if (!version.job) version.ending.abort();
    }
    await Promise.all(this.versions.map(({ ended }) => ended));
    await (await this.redis)?.release();
  }

  private launch(stop: AbortSignal): Version {
    const version: Version = { files: new WatchedFiles(this.file), ending: childOf(stop) };
    // A bounded job that kept its state would have nothing left to do, so for such a job `fresh` applies to every
    // reload.
    const startsOver = !this.lastStarted || this.lastStarted.endsWithInput;
    const options = { ...this.options, fresh: this.options.fresh && startsOver };
    this.versions.push(version);
    version.ended = new Supervisor(this.file, options, this.workers, this.observerOf(version))
      .run(version.ending.signal)
      .then(
        () => {
          if (!version.ending.signal.aborted) log.info('Waiting for a change.');
        },
        (error: unknown) => this.onFailure(version, error),
      )
      .finally(() => {
        version.ending.abort();
        this.versions = this.versions.filter((other) => other !== version);
      });
    return version;
  }

  private observerOf(version: Version): RunObserver {
    return {
      ...this.observer,
      imported: (files) => version.files.add(files),
      loaded: async (job) => {
        if (version.ending.signal.aborted) return;
        version.job = job;
        const earlier = this.versions.slice(0, this.versions.indexOf(version));
        for (const { ending } of earlier) ending.abort();
        await Promise.all(earlier.map(({ ended }) => ended));
        await this.observer.loaded(job);
      },
      started: () => {
        this.observer.started?.();
        if (version.started) return;
        version.started = true;
        this.lastStarted = version.job;
        // Keeps the private Redis up through reloads. If that fails, clients merely have to reconnect.
        this.redis ??= holdPrivateRedis(this.options).catch(() => undefined);
        log.info(
          `Job ${version.job!.name} is running, and reloads when ${this.file} or a file that it imports changes.`,
        );
      },
    };
  }

  private onFailure(version: Version, error: unknown): void {
    logFailure(error);
    if (version.ending.signal.aborted) return;
    const earlierRuns = this.versions.some((other) => other !== version && other.job && !other.ending.signal.aborted);
    if (earlierRuns) log.info('The code from before the change still runs. Waiting for a change.');
    else log.info('The job is not running, and its state is kept. Waiting for a change.');
  }
}
