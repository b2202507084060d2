import type { Savepoint } from './savepoint.js';

/** A savepoint that a client has asked for, as the job record holds it. */
export interface SavepointRequest {
  id: string;
  name: string;
  stop: boolean;
  drain: boolean;
  /** By Redis's clock. */
  deadline: number;
  /** A stop that can no longer be called off: event time has been ended, or the savepoint is complete. */
  isFinal?: boolean;
}

/** Why the last request came to nothing. */
export interface SavepointFailure {
  id: string;
  code: 'savepoint-exists' | 'savepoint-failed' | 'timeout';
  message: string;
}

/** The fields of the job record that hold these are JSON, or empty. */
export function parseField<T>(text: string): T | undefined {
  return text === '' ? undefined : (JSON.parse(text) as T);
}

export const parseSavepoints = (text: string): Savepoint[] => parseField(text) ?? [];
