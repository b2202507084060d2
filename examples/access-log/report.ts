import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { STATUS_CODES } from 'node:http';
import { join } from 'node:path';
import type { DeadLetter } from 'keyloom';

interface Count {
  key: string;
  value: number;
}

interface WindowCount extends Count {
  start: number;
  end: number;
}

const TOP = 5;
const UNPARSED_SHOWN = 3;
export const MAX_UNPARSED = 10_000;

/** Lays out what the job wrote to `results` for a person to read. Unparsed lines are the job's dead letters. */
export function report(title: string, results: string, unparsed: DeadLetter[]): string {
  const clients = read<Count>(join(results, 'clients'));
  const statuses = read<Count>(join(results, 'statuses'));
  const sessions = read<WindowCount>(join(results, 'sessions'));
  const bursts = read<WindowCount>(join(results, 'bursts'));
  const late = read(join(results, 'late')).length;
  const requests = clients.reduce((sum, { value }) => sum + value, 0);
  const share = (value: number): string => `${((100 * value) / requests).toFixed(1).padStart(5)}%`;

  return [
    `${safe(title)}\n${counted(requests, 'request')} from ${counted(clients.length, 'client')}`,
    section(
      'Busiest clients',
      largest(clients).map(({ key, value }) => [key, value, share(value)]),
    ),
    section(
      'Statuses',
      statuses.sort(byKey).map(({ key, value }) => [`${key} ${STATUS_CODES[key] ?? ''}`, value, share(value)]),
    ),
    section(
      `${counted(sessions.length, 'session')} (one ends after 30 quiet minutes)`,
      largest(sessions).map(({ key, value, start }) => [key, value, `requests from ${minute(start)}`]),
    ),
    section(
      `${counted(bursts.length, 'burst')} from ${counted(new Set(bursts.map(({ key }) => key)).size, 'client')}` +
        ' (minutes with 30 or more requests from one client)',
      largest(bursts).map(({ key, value, start }) => [key, value, `requests at ${minute(start)}`]),
    ),
    ...(late > 0
      ? [`${counted(late, 'request')} too far out of time order: in the totals, but maybe not in sessions and bursts`]
      : []),
    [
      `${unparsed.length < MAX_UNPARSED ? '' : 'At least '}${counted(unparsed.length, 'unparsed line')}`,
      ...unparsed
        .toSorted(byPlace)
        .slice(0, UNPARSED_SHOWN)
        .map(
          ({ place, error, value }) =>
            `  ${safe(`${place}: ${error.message}`)}\n    ${safe(String(value).slice(0, 100))}`,
        ),
    ].join('\n'),
  ].join('\n\n');
}

function read<T>(folder: string): T[] {
  const files = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith('.jsonl')) : [];
  return files
    .flatMap((name) => readFileSync(join(folder, name), 'utf8').split('\n').slice(0, -1))
    .map((line) => JSON.parse(line));
}

const byKey = (a: Count, b: Count): number => (a.key < b.key ? -1 : Number(a.key > b.key));

const places = new Intl.Collator('en', { numeric: true });
const byPlace = (a: DeadLetter, b: DeadLetter): number => places.compare(a.place ?? '', b.place ?? '');

/** Ties are broken, so that the report does not depend on the order in which workers wrote. */
function largest<T extends Count & { start?: number }>(counts: T[]): T[] {
  return counts.toSorted((a, b) => b.value - a.value || byKey(a, b) || (a.start ?? 0) - (b.start ?? 0)).slice(0, TOP);
}

function section(heading: string, rows: [label: string, count: number, note: string][]): string {
  const width = Math.max(26, ...rows.map(([label]) => safe(label).length));
  const lines = rows.map(
    ([label, count, note]) => `  ${safe(label).padEnd(width)}${digits(count).padStart(10)}  ${note}`,
  );
  return [heading, ...lines].join('\n');
}

const digits = (count: number): string => count.toLocaleString('en-US');
const counted = (count: number, noun: string): string => `${digits(count)} ${noun}${count === 1 ? '' : 's'}`;
const minute = (time: number): string => `${new Date(time).toISOString().slice(0, 16).replace('T', ' ')} UTC`;

/** Strangers write a log's text, and it must not steer the terminal. */
const safe = (text: string): string => text.replace(/[\p{Cc}\p{Cf}]/gu, '\ufffd');
