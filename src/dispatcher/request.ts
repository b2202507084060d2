import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { MAX_KEY_CHARS } from '../base/limits.js';
import { type Duration, toMs } from '../base/time/duration.js';
import type { Message, Request } from './frame.js';
import { lineageOfNames } from './lineage.js';

/** The options of a message that the worker acts on. */
export interface MessageOptions {
  /**
   * A message that repeats this key, for the same actor and key, is not run again and gets the first reply. One for
   * another handler is refused with the code `idempotency-conflict`.
   */
  idempotencyKey?: string;
  /** Holds the message back for this long, durably. Other messages to the key do not wait for it. */
  delay?: Duration;
}

export function requestOf(
  { idempotencyKey, delay }: MessageOptions,
  replyTo: string | undefined,
  now: number,
): Request | undefined {
  if (idempotencyKey === undefined && delay === undefined && replyTo === undefined) return undefined;
  const request: Request = {};
  if (replyTo !== undefined) request.replyTo = replyTo;
  if (delay !== undefined) request.notBefore = now + toMs(delay, 'The delay');
  if (idempotencyKey === undefined) return request;
  const isText = typeof idempotencyKey === 'string' && idempotencyKey.isWellFormed();
  if (!isText || idempotencyKey.length === 0 || idempotencyKey.length > MAX_KEY_CHARS) {
    throw new SetupError(
      `The idempotencyKey is ${show(idempotencyKey)}, but it must be text of 1 to ${MAX_KEY_CHARS} characters.`,
    );
  }
  return { ...request, idempotencyKey };
}

/** Ties the ids of a request that has an idempotency key to that key. */
export function withStableIds({ route, key }: Pick<Message, 'route' | 'key'>, request: Request): Request {
  return { ...request, lineage: lineageOfNames([route.operator, route.input, key, request.idempotencyKey!]) };
}
