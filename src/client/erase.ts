import type { Actor } from '../actors/context.js';
import type { Key } from '../dispatcher/key-group.js';
import type { DeadLetterActions } from './dead-letter-actions.js';
import type { JobView } from './job-view.js';
import type { RequestSender } from './request-sender.js';

export interface EraseOptions {
  only?: readonly (Actor | string)[];
}

export interface EraseResult {
  erasedIn: string[];
}

export async function eraseKey(
  _client: { job: JobView; orders: RequestSender; letters: DeadLetterActions },
  _key: Key,
  _options: EraseOptions,
): Promise<EraseResult> {
  throw new Error('PLACEHOLDER');
}
