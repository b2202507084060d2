/*
 * What follows the last try of a message or a timer, if not a dead letter at once. The verdict is stored in the key's
 * retry, so that a worker which takes the key over runs `onFailure`, and not the handler once more.
 */
import { type HandlerFailure, InvalidInputError } from '../actors/failure.js';
import { MissingHandlerError } from '../actors/missing-code.js';
import { errorOf, messageOf, reportOf } from '../base/describe.js';
import { clone } from '../base/encoding/storable.js';
import { isTerminal } from '../base/errors.js';
import { letterErrorOf } from '../dispatcher/letter-error.js';
import type { Outcome } from '../dispatcher/outcome.js';
import { Unreadable } from '../state/migration.js';
import type { Retry } from './key-cell.js';
import { stash, timerOf, type Work } from './work.js';

/** Whether this failure of a last try is one that the operator's `onFailure` handles. */
export function isForOnFailure({ cell }: Work, error: unknown): boolean {
  if (!cell.host.runtime.operator.onFailure) return false;
  return !(error instanceof InvalidInputError || error instanceof MissingHandlerError || error instanceof Unreadable);
}

/** Keeps the work with its key, so that `onFailure` is what runs next. */
export function awaitOnFailure(work: Work, error: unknown, attempts: number, now: number): void {
  const { cell, timer } = work;
  stash(work);
  if (cell.hasStash) cell.stash.store();
  const verdict = isTerminal(error) ? 'refused' : 'failed';
  cell.retry = [attempts, now, timer?.key as string | undefined, letterErrorOf(error), verdict];
}

export function failureOf({ arrival, timer }: Work, [attempts, , , error, verdict]: Retry): HandlerFailure {
  return {
    handler: timer ? undefined : arrival!.message.route.input,
    timer: timer && timerOf(timer),
    input: timer ? undefined : arrival!.message.value,
    error: clone(error!),
    terminal: verdict === 'refused',
    attempts,
  };
}

/** What the caller gets, whatever `onFailure` does: the error of the last try. */
export function outcomeOf([, , , error, verdict]: Retry): Outcome {
  return { error: error!, terminal: verdict === 'refused' };
}

/** The dead letter's error if `onFailure` has failed too. Its cause is the error of the last try. */
export function onFailureError(thrown: unknown, [, , , error]: Retry): Error {
  const { stack, code } = reportOf(thrown);
  const message = `onFailure failed: ${messageOf(thrown)}`;
  return errorOf({ name: 'Error', message, stack, code, cause: error });
}

export function skippedError([, , , error]: Retry): Error {
  return errorOf({ name: 'Error', message: 'It was skipped by an order.', code: 'skipped', cause: error });
}
