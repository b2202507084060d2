import type { Actor } from '../actors/context.js';
import type { WaitForOptions, WatchOptions } from '../client/watch/watches.js';
import type { Key } from '../dispatcher/key-group.js';
import type { TestAccess } from './test-access.js';

export function testWatch(
  _access: TestAccess,
  _subject: Actor | string,
  _key: Key,
  _options: WatchOptions,
): AsyncIterable<unknown> {
  throw new Error('PLACEHOLDER');
}

export function testWaitFor(
  _access: TestAccess,
  _subject: Actor | string,
  _key: Key,
  _condition: (state: never) => unknown,
  _options: WaitForOptions,
): Promise<unknown> {
  throw new Error('PLACEHOLDER');
}
