import type { ErrorReport } from '../describe.js';

/** A message or record that could not be processed, kept with the reason. */
export interface DeadLetter {
  id: string;
  /** The id of the actor, step, source or sink where it failed. */
  operator: string;
  key?: string;
  /** The handler or input that the message was for. */
  handler?: string;
  /** The timer's name, when it was a timer that failed. */
  timer?: string;
  /** The message as it was before the first attempt, or a description of it if it could not be stored. */
  value: unknown;
  /** The message's event time, if it had one. */
  time?: number;
  /** Where in the input or the job it was, such as a file and line. */
  place?: string;
  error: ErrorReport;
  attempts: number;
  /** When it was given up, in epoch milliseconds. */
  at: number;
}

/** What the place of failure knows about a dead letter. One that may be reported twice brings its own id. */
export type Failure = Omit<DeadLetter, 'id' | 'at' | 'error' | 'attempts'> & {
  id?: string;
  error: unknown;
  attempts?: number;
};

/** Dead letters travel as messages to this operator, which every key group hosts. */
export const DEAD_LETTERS = '$dead-letters';
