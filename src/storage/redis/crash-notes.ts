import type { ErrorReport } from '../../base/describe.js';
import type { Link } from './link.js';

/** What a session notes whenever it takes tasks, for whoever finds it dead. */
export interface SessionNote {
  instance: string;
  /** After an unexplained death: a hash of where each of its tasks stood, which shows the ones that get nowhere. */
  positions?: number[];
}

/** A worker's last word. */
export interface CrashReport {
  /**
   * `error`: one that nothing caught. `exit`: a call of `process.exit`. `stall`: the main thread never came back.
   * `memory`: the process died while it grew. `sudden`: it died on the spot, as native code can make it.
   */
  cause: 'error' | 'exit' | 'stall' | 'memory' | 'sudden';
  error?: ErrorReport;
  /** The work that was running, as `suspectToText` gives it. */
  suspect?: string;
}

/** A session that has ended without its worker's leave. It is kept for an hour, or with an unsettled report for a day. */
export interface Death extends SessionNote {
  session: string;
  /** When it was first found dead, by Redis's clock. */
  at: number;
  /** Absent if the worker was killed, or was not watching yet. */
  report: CrashReport | undefined;
  /** Its suspect has since become a dead letter. */
  isSettled: boolean;
}

/** Newest first. */
export interface Deaths {
  now: number;
  deaths: Death[];
}

/** Reads the deaths of one instance of a job. With a session, it first stores that one's note and marks deaths as settled. */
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

/** Completes "A worker ...". */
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

/** The work that a report names, and which call of users' code within it: 0 for the work as a whole. */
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
