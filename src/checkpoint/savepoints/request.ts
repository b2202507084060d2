import type { Savepoint } from './savepoint.js';

/** A savepoint that a client has asked for, as the job record holds it. */
export interface SavepointRequest {
  id: string;
  name: string;
  stop: boolean;
  drain: boolean;
  /** When the request times out, in epoch milliseconds by Redis's clock. */
  deadline: number;
  /** The stop can no longer be cancelled: event time has been ended, or all but the manifest is written. */
  isFinal?: boolean;
  /** The newest checkpoint is the savepoint's state, so nothing may run after a restore either. */
  isFrozen?: boolean;
  /** All windows and timers that the drain triggered finished before the deadline. */
  isDrained?: boolean;
}

/** Why the last savepoint request failed. */
export interface SavepointFailure {
  id: string;
  code: 'savepoint-exists' | 'savepoint-failed' | 'timeout';
  message: string;
}

/** Parses a savepoint field of the job record, which holds JSON or is empty. */
export function parseField<T>(text: string): T | undefined {
  return text === '' ? undefined : (JSON.parse(text) as T);
}

/** The job record holds a savepoint's time in ISO 8601, as its manifest does. */
type ListedSavepoint = Omit<Savepoint, 'createdAt'> & { createdAt: string };

export function parseSavepoints(text: string): Savepoint[] {
  const listed = parseField<ListedSavepoint[]>(text) ?? [];
  return listed.map((each) => ({ ...each, createdAt: Date.parse(each.createdAt) }));
}

export function formatSavepoints(savepoints: Savepoint[]): string {
  return JSON.stringify(
    savepoints.map((each): ListedSavepoint => ({ ...each, createdAt: new Date(each.createdAt).toISOString() })),
  );
}
