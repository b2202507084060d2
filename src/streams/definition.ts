import { ON_TIMER } from '../actors/missing-code.js';
import type { Operator } from '../actors/operator.js';
import { FORMAT } from '../base/encoding/format.js';
import type { Outlet } from '../dispatcher/flow.js';
import type { Route } from '../dispatcher/frame.js';
import type { WindowsOutline } from '../state/outline.js';
import { endsOf, type JobPlan } from './plan.js';

/** Starts the wiring of an operator that no stream feeds. */
export const UNFED = 'called';

/** A part of a stored job that newer code has no place for. */
export type Removal =
  | { kind: 'operator' | 'source' | 'sink'; id: string }
  /** With `below`, only the values of versions below it. */
  | { kind: 'state'; id: string; state: string; below?: number }
  | { kind: 'input'; id: string; input: string };

/** What a stored definition remembers of those before it. */
export interface History {
  /** Redis's time when its code took over, or just above the revision before. */
  revision: number;
  /** The fingerprint of that code. */
  code: string;
  /** Operators and handlers that were dropped by name. Their messages are refused at once. */
  retired: string[];
  /** What must be deleted before any worker may join. */
  deleting: Removal[];
  /** The last entry of each removed sink's logs. If it comes back it numbers on, since it may remember a position. */
  endedLogs: Record<string, number>;
  /** For each code that has taken over with names to drop: its fingerprint and those names. */
  drops?: string[];
}

/** What is stored about a job's shape: enough for a client to address it, and to refuse code that does not fit. */
export interface Definition {
  /** The stored format that the job's workers write, or of code, the newest that it reads. Absent in format 1. */
  format?: number;
  keyGroups: number;
  maxBacklogBytes: number;
  checkpoints: boolean;
  actors: string[];
  /** The names of each actor's handlers. */
  handlers: Record<string, string[]>;
  /** The kind of each piece of state, by operator. */
  operators: Record<string, Record<string, string>>;
  /** `storedAs`, for the operators that have it. */
  meanings: Record<string, string>;
  sources: string[];
  sinks: string[];
  /** What each operator can be asked to run: its handlers or inputs, and `onTimer`. */
  inputs: Record<string, string[]>;
  /** For state past version 1, by operator: the oldest version that code reads or that may be stored, and the newest. */
  versions: Record<string, Record<string, [oldest: number, version: number]>>;
  /** Where each source and operator gets its watermarks and sends its records. It is only ever compared. */
  wiring: Record<string, string>;
  /** What a client needs to read each operator's keys: the TTLs of its state in milliseconds, and its windows. */
  outlines: Record<string, { ttls: Record<string, number>; windows?: WindowsOutline }>;
  /** Set once it is stored. */
  history?: History;
}

/** Ids and names are the user's, and may be those of `Object.prototype`. */
export function entryOf<T>(record: Record<string, T>, name: string): T | undefined {
  return Object.hasOwn(record, name) ? record[name] : undefined;
}

/** The step that an auxiliary operator belongs to. */
export const stepOf = (operator: string): string => operator.replace(/\$.*/, '');

export function versionsOf({ versions }: Definition, operator: string, state: string): [number, number] {
  return entryOf(entryOf(versions, operator) ?? {}, state) ?? [1, 1];
}

export function formatOf({ format = 1 }: Definition): number {
  return format;
}

export function historyOf({ history }: Definition): History {
  return history ?? { revision: 0, code: '', retired: [], deleting: [], endedLogs: {} };
}

/** Code is known by a hash of this, so a new field would make an upgrade of Keyloom look like a change of every job. */
export function definitionOf(plan: JobPlan): Definition {
  const operators = [...plan.operators.values()].flatMap(({ operator }) => [operator, operator.broadcast ?? []].flat());
  const outlets = [
    ...Array.from(plan.sources.values(), ({ outlet }) => outlet),
    ...[...plan.operators.values()].flatMap(({ outlets }) => [...outlets.values()]),
  ];
  const routes = outlets.flatMap(endsOf).map(({ route }) => route);
  return {
    format: FORMAT,
    keyGroups: plan.keyGroups,
    maxBacklogBytes: plan.maxBacklogBytes,
    checkpoints: plan.checkpoint !== undefined,
    actors: operators.filter(({ handlers }) => handlers).map(({ id }) => id),
    handlers: Object.fromEntries(operators.flatMap(({ id, handlers }) => (handlers ? [[id, [...handlers]]] : []))),
    operators: Object.fromEntries(
      operators.map(({ id, state }) => [
        id,
        Object.fromEntries(Object.entries(state).map(([name, { kind }]) => [name, kind])),
      ]),
    ),
    meanings: Object.fromEntries(operators.flatMap(({ id, storedAs }) => (storedAs ? [[id, storedAs]] : []))),
    sources: [...plan.sources.keys()],
    sinks: [...plan.sinks.keys()],
    inputs: Object.fromEntries(
      operators.map(({ id, handlers, onTimer }) => {
        const fed = routes.filter(({ operator }) => operator === id).map(({ input }) => input);
        return [id, [...new Set(handlers ?? fed), ...(onTimer ? [ON_TIMER] : [])]];
      }),
    ),
    versions: Object.fromEntries(
      operators.flatMap((operator) => {
        const versions = versionedState(operator);
        return versions.length > 0 ? [[operator.id, Object.fromEntries(versions)]] : [];
      }),
    ),
    wiring: wiringOf(plan, routes),
    outlines: Object.fromEntries(
      operators.map(({ id, state, windows }) => {
        const ttls = Object.entries(state).flatMap(([name, { ttlMs }]) => (ttlMs ? [[name, ttlMs]] : []));
        return [id, { ttls: Object.fromEntries(ttls), windows }];
      }),
    ),
  };
}

function versionedState({ state }: Operator): [string, [number, number]][] {
  return Object.entries(state).flatMap(
    ([
      name,
      {
        versioning: { oldest, version },
      },
    ]) => (version > 1 ? [[name, [oldest, version]]] : []),
  );
}

function wiringOf(plan: JobPlan, routes: Route[]): Record<string, string> {
  const targetsOf = (outlet: Outlet): string =>
    endsOf(outlet)
      .map(
        (end) =>
          `${end.route.operator}/${end.route.input}${end.kind === 'operator' && end.carriesWatermark ? '+' : ''}`,
      )
      .sort()
      .join();
  const wiring: [string, string][] = [];
  for (const { id, timing, outlet } of plan.sources.values())
    wiring.push([id, `source${timing ? ' timed' : ''} to ${targetsOf(outlet)}`]);
  for (const [id, { operator, upstream, timed, outlets }] of plan.operators) {
    const inputs = routes.filter((route) => route.operator === id).map(({ input }) => input);
    const from =
      operator.handlers && upstream.size === 0 ? UNFED : `fed${timed ? ' timed' : ''} by ${[...upstream].sort()}`;
    const to = [...outlets]
      .filter(([, { steps }]) => steps.length > 0)
      .map(([name, outlet]) => `${name}>${targetsOf(outlet)}`);
    wiring.push([id, `${from} ${operator.handlers ? '' : [...new Set(inputs)].sort()} to ${to.sort().join(' ')}`]);
    // Every key reads broadcast state, so none can wait for other code to migrate it.
    const { broadcast } = operator;
    if (broadcast)
      wiring.push([
        broadcast.id,
        `broadcast ${versionedState(broadcast).map(([name, range]) => `${name}@${range[1]}`)}`,
      ]);
  }
  return Object.fromEntries(wiring);
}
