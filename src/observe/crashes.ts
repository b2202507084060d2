import { type Death, describeCrash, parseSuspect } from '../storage/redis/crash-notes.js';
import { errorText } from './meters.js';
import type { JobStatus } from './status.js';

const RECENT_MS = 300_000;
/** Workers that are found dead this close together have died of one event, such as the loss of their machine. */
const SAME_EVENT_MS = 100;

/**
 * Summarizes the worker deaths of the last five minutes. `deaths` is newest first. A death is settled once the record
 * that caused it has become a dead letter; that death and all earlier ones are left out.
 */
export function crashesOf(deaths: Death[], now: number): JobStatus['crashes'] {
  const settledAt = deaths.find(({ isSettled }) => isSettled)?.at ?? 0;
  const recent = deaths.filter(({ at }) => at > settledAt && now - at < RECENT_MS);
  if (recent.length === 0) return null;
  const report = (recent.find((death) => death.report?.suspect) ?? recent.find((death) => death.report))?.report;
  const suspect = report?.suspect ? parseSuspect(report.suspect) : undefined;
  return {
    count: recent.filter(({ at }, index) => index === 0 || recent[index - 1]!.at - at > SAME_EVENT_MS).length,
    lastAt: recent[0]!.at,
    cause: report ? errorText(`A worker ${describeCrash(report)}`) : null,
    node: suspect?.step ?? null,
    work: suspect ? errorText(suspect.name) : null,
  };
}
