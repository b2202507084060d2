import type { CrashError } from '../../base/crash-watch.js';
import { counted } from '../../base/describe.js';
import { type CrashReport, type Death, describeCrash, parseSuspect } from '../../storage/redis/crash-notes.js';

/**
 * How long workers watch after the second death. Each further death doubles the time, so that a slow crash is seen too.
 */
const FIRST_WATCH_MS = 10_000;
const MAX_WATCH_MS = 600_000;
/** Deaths this long before the latest one do not count towards the time to watch. */
const RECENT_MS = 3_600_000;
/** Workers that are found dead this close together, as when their machine fails, count as one death. */
const SAME_EVENT_MS = 100;
/** After this many unexplained deaths at the same position, a task reports each piece of work before it runs. */
const DEATHS_BEFORE_REPORT_AHEAD = 3;

/**
 * What the recent deaths of a job's workers show. A death is _unexplained_ if it left no report, as after a kill, or
 * only a `sudden` one, which was made before the work ran. A death without a report blames no work.
 */
export class CrashHistory {
  /** Until when workers watch, by Redis's clock. */
  readonly watchUntil: number;
  /** Whether a worker was killed for a stall. Later workers then allow work less time to block. */
  readonly hasStalled: boolean;
  /** A message that arrived before this time has outlasted enough unexplained deaths to be reported before it runs. */
  readonly stuckBefore: number;
  /** The unsettled deaths that name each suspect. */
  private readonly bySuspect = new Map<string, Death[]>();
  /** The kinds of crash (see `kindOf`) for which a dead letter has been made. */
  private readonly settledKinds = new Set<string>();
  /** By the name of a piece of work: the causes of the unsettled deaths in it. */
  private readonly causes = new Map<string, Set<CrashReport['cause']>>();

  /** `deaths` are newest first. */
  constructor(readonly deaths: readonly Death[]) {
    this.watchUntil = watchUntilAfter(deaths);
    this.stuckBefore = deaths.filter(isUnexplained)[DEATHS_BEFORE_REPORT_AHEAD - 1]?.at ?? -Infinity;
    this.hasStalled = deaths.some(({ report }) => report?.cause === 'stall');
    for (const death of deaths) {
      const { report, isSettled } = death;
      if (report?.suspect === undefined) continue;
      if (isSettled) {
        this.settledKinds.add(kindOf(report));
        continue;
      }
      this.bySuspect.set(report.suspect, [...this.deathsNaming(report.suspect), death]);
      const { name } = parseSuspect(report.suspect);
      this.causes.set(name, new Set(this.causes.get(name)).add(report.cause));
    }
  }

  /** Whether an unsettled death, of this cause if one is given, names this work or a call within it. */
  hasCrashIn(name: string, cause?: CrashReport['cause']): boolean {
    const causes = this.causes.get(name);
    return causes !== undefined && (cause === undefined || causes.has(cause));
  }

  deathsNaming(suspect: string): Death[] {
    return this.bySuspect.get(suspect) ?? [];
  }

  /** The numbers of the calls within this work that unsettled deaths name. */
  crashedCallsIn(name: string): number[] {
    return Array.from(this.bySuspect.keys(), parseSuspect).flatMap((suspect) =>
      suspect.name === name ? suspect.call : [],
    );
  }

  /** Whether the suspect has crashed often enough not to be run again. */
  isConfirmed(suspect: string): boolean {
    const deaths = this.bySuspect.get(suspect);
    return deaths !== undefined && deaths.length >= this.crashesNeeded(deaths[0]!.report!);
  }

  /** Whether enough unexplained deaths happened with a task that had started at the position with this hash. */
  isStuckAt(position: number): boolean {
    const isThere = (death: Death): boolean => isUnexplained(death) && death.positions?.includes(position) === true;
    return this.deaths.filter(isThere).length >= DEATHS_BEFORE_REPORT_AHEAD;
  }

  /**
   * How many reports confirm a suspect. Normally two, since one crash may be chance. One is enough if the step has
   * crashed in this way before, or for a repeated stall. A `sudden` death needs three, since a kill looks the same.
   */
  private crashesNeeded(report: CrashReport): number {
    if (report.cause === 'sudden') return 3;
    const stalls = this.deaths.filter((death) => death.report?.cause === 'stall').length;
    return this.settledKinds.has(kindOf(report)) || (report.cause === 'stall' && stalls > 1) ? 1 : 2;
  }
}

/** The verdict: the error that is raised instead of running the work that these deaths name. */
export function crashErrorOf(deaths: readonly Death[]): CrashError {
  const report = deaths[0]!.report!;
  const error = new Error(
    `It was set aside after it had taken its worker down ${counted(deaths.length, 'time')}: the worker ${describeCrash(report)}`,
  );
  const stack = report.error?.stack ?? `CrashError: ${error.message}`;
  return Object.assign(error, { name: 'CrashError', code: 'crashed', stack, crashes: deaths.length });
}

function kindOf({ cause, suspect, error }: CrashReport): string {
  return `${cause} ${error?.name} ${parseSuspect(suspect!).step}`;
}

function isUnexplained({ report }: Death): boolean {
  return report === undefined || report.cause === 'sudden';
}

/** Workers watch after two separate deaths, or after one that left a report. */
function watchUntilAfter(all: readonly Death[]): number {
  const deaths = all.filter(({ at }) => at > all[0]!.at - RECENT_MS);
  const events = deaths.filter(({ at }, index) => index === 0 || deaths[index - 1]!.at - at > SAME_EVENT_MS).length;
  if (events < 2 && !deaths.some(({ report }) => report)) return -Infinity;
  return deaths[0]!.at + Math.min(FIRST_WATCH_MS * 2 ** Math.max(0, events - 2), MAX_WATCH_MS);
}
