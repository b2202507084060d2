import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { MAX_KEY_CHARS } from '../base/limits.js';
import { type Duration, toMs } from '../base/time/duration.js';
import type { Message, Request } from './frame.js';
import { lineageOfNames } from './lineage.js';

/** The options of a message that the worker acts on. */
export interface MessageOptions {
  /**
   * A second message with the same idempotency key, actor and key is not run, and gets the first one's reply. If it is
   * for another handler, it is refused with the code `idempotency-conflict`.
   */
  idempotencyKey?: string;
  /** Delays the message by this long. The delay survives restarts, and other messages to the key do not wait for it. */
  delay?: Duration;
}

/** Validates a sender's options. Returns `undefined` for a plain send, which needs no `Request`. */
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

/** Derives the request's lineage from its idempotency key, which it must have. See `Request.lineage`. */
export function withStableIds({ route, key }: Pick<Message, 'route' | 'key'>, request: Request): Request {
  return { ...request, lineage: lineageOfNames([route.operator, route.input, key, request.idempotencyKey!]) };
}
