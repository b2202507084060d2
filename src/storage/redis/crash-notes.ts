import type { ErrorReport } from '../../base/describe.js';
import type { Link } from './link.js';

/**
 * A session stores this note whenever it takes tasks, and deletes it when it ends in order. A note without a session
 * therefore shows that a worker has died.
 */
export interface SessionNote {
  instance: string;
  /** Set after an unexplained death: a hash of each task's position, to find the tasks that make no progress. */
  positions?: number[];
}

/** Why a worker is about to die. Its heartbeat thread adds this to the session's note. */
export interface CrashReport {
  /**
   * `error`: an uncaught error. `exit`: a call of `process.exit`. `stall`: the main thread stayed blocked. `memory`:
   * the process died while its memory grew. `sudden`: it died without warning, as by a fault in native code.
   */
  cause: 'error' | 'exit' | 'stall' | 'memory' | 'sudden';
  error?: ErrorReport;
  /** The work that was running, as `suspectToText` gives it. */
  suspect?: string;
}

/** A session that did not end in order. It is kept for an hour, or for a day if it has a report and is not settled. */
export interface Death extends SessionNote {
  session: string;
  /** When it was first found dead, by Redis's clock. */
  at: number;
  /** Absent if the worker was killed, or had not yet begun to trace its running work. */
  report: CrashReport | undefined;
  /** Whether the report's suspect has since become a dead letter. */
  isSettled: boolean;
}

/** A job's deaths, newest first, and Redis's time when they were read. */
export interface Deaths {
  now: number;
  deaths: Death[];
}

/**
 * Reads the deaths of one instance of a job. With a `session`, it first stores that session's `note`, and marks the
 * deaths of the sessions in `settled`.
 */
export async function readDeaths(
  home: Link,
  instance: string,
  { session = '', note, settled = [] }: { session?: string; note?: SessionNote; settled?: string[] } = {},
): Promise<Deaths> {
  const ownNote = note && JSON.stringify(note);
  const { now, deaths: stored } = await home.run('sync-crash-notes', { session, ownNote, settled });
  const deaths = stored.map(
    ({ session, foundAt, note, report, isSettled }): Death => ({
      ...(JSON.parse(note) as SessionNote),
      session,
      at: foundAt,
      report: report === '' ? undefined : JSON.parse(report),
      isSettled,
    }),
  );
  return { now, deaths: deaths.filter((death) => death.instance === instance) };
}

/** The rest of a sentence that begins with "A worker". */
export function describeCrash({ cause, error }: CrashReport): string {
  switch (cause) {
    case 'error':
      return `crashed with an error that nothing caught, ${error?.name}: ${error?.message}`;
    case 'exit':
      return 'was ended by a call of process.exit()';
    case 'stall':
      return 'was blocked by code that did not return';
    case 'memory':
      return 'ran out of memory';
    case 'sudden':
      return 'died on the spot, probably in native code';
  }
}

/** The work that was running at a crash. `call` numbers the call of user code within it, or is 0 for all of it. */
export interface Suspect {
  step: string;
  name: string;
  call: number;
}

/** Suspects are stored and compared as text. Neither a step's id nor a name has a line break. */
export function suspectToText({ step, name, call }: Suspect): string {
  return `${call}\n${step}\n${name}`;
}

export function parseSuspect(text: string): Suspect {
  const [call, step, name] = text.split('\n') as [string, string, string];
  return { step, name, call: Number(call) };
}
