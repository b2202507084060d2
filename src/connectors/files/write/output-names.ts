import { createHash } from 'node:crypto';
import { posix } from 'node:path';
import { show } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import { toWallClock } from '../../../base/time/zone.js';
import type { SinkContext } from '../../../streams/sink.js';
import { type Destination, HIDDEN_FOLDER, STAGED_FOLDER } from './destination.js';

const digest = (text: string, length: number): string =>
  createHash('sha256').update(text).digest('hex').slice(0, length);

// The digest keeps the job "a-b" with the sink "c" apart from the job "a" with the sink "b-c".
const sinkPrefix = ({ job, id }: SinkContext): string => `${job}-${id}-${digest(`${job}/${id}`, 4)}`;

/**
 * The file name prefixes of the instances that this one continues, followed by its own. The prefixes are numbered, so
 * that files sort by age.
 */
function runPrefixes(context: SinkContext): string[] {
  return [...(context.predecessors ?? []), context.instance].map(
    (instance, at) => sinkPrefix(context) + Math.min(at, 255).toString(16).padStart(2, '0') + digest(instance, 6),
  );
}

/** The prefix of a lane's file names. Two instances never share a prefix, so no file is ever overwritten. */
export function laneName(context: SinkContext): string {
  return `${runPrefixes(context).at(-1)}-${String(context.lane).padStart(3, '0')}`;
}

export function fileName(lane: string, number: number, extension: string): string {
  return `${lane}-${String(number).padStart(10, '0')}.${extension}`;
}

/**
 * Throws a `SetupError` if the destination holds this sink's output from an unrelated instance, or this lane's output
 * without its position. Does nothing once the lane has committed.
 */
export async function refuseOtherRuns(destination: Destination, context: SinkContext): Promise<void> {
  const lane = laneName(context);
  const store = destination.lane(lane);
  if (await store.used()) return;
  const [sink, runs] = [sinkPrefix(context), runPrefixes(context)];
  const owner = `the sink '${context.id}' of the job '${context.job}'`;
  for await (const path of destination.list()) {
    const [top, laneFolder = '', kind] = path.split('/');
    if (top === HIDDEN_FOLDER && kind !== STAGED_FOLDER) continue;
    const name = top === HIDDEN_FOLDER ? laneFolder : posix.basename(path);
    if (name.startsWith(sink) && !runs.some((run) => name.startsWith(run))) {
      throw new SetupError(
        `${destination.label} holds output of an earlier run of ${owner} (${path}): move or delete that output, or give the sink another folder.`,
      );
    }
    if (top !== HIDDEN_FOLDER && name.startsWith(`${lane}-`) && !(await store.used())) {
      throw new SetupError(
        `${destination.label} holds output of ${owner}, but its position in ${HIDDEN_FOLDER} is gone: put that folder back, or move the output away.`,
      );
    }
  }
}

const HOUR_MS = 3_600_000;
const DATE_FIELD = /\{(year|month|day|hour)\}/g;

/** Turns a pattern such as `{year}/{month}` into a function from a time to a folder, with its final slash. */
export function dateFolders(pattern: string, zone: string): (time: number) => string {
  const plain = typeof pattern === 'string' ? pattern.replace(DATE_FIELD, '0') : '';
  if (plain === pattern || !plain.split('/').every((part) => /^[\w=-][\w=.-]*$/.test(part))) {
    throw new SetupError(
      `The dateFolders of fileSink is ${show(pattern)}: give true, or a relative path with {year}, {month}, {day} or {hour} in it.`,
    );
  }
  let lastHour = Number.NaN;
  let lastFolder = '';
  return (time) => {
    const hour = Math.floor(toWallClock(time, zone) / HOUR_MS);
    if (hour === lastHour) return lastFolder;
    const date = new Date(hour * HOUR_MS);
    const fields: Record<string, number> = {
      year: date.getUTCFullYear(),
      month: date.getUTCMonth() + 1,
      day: date.getUTCDate(),
      hour: date.getUTCHours(),
    };
    lastHour = hour;
    lastFolder = `${pattern.replace(DATE_FIELD, (_, field: string) => String(fields[field]).padStart(2, '0'))}/`;
    return lastFolder;
  };
}
