import type { Actor } from '../../actors/context.js';
import type { Key } from '../../dispatcher/key-group.js';
import type { JobView } from '../job-view.js';

export interface WatchOptions {
  signal?: AbortSignal;
}

export interface WaitForOptions extends WatchOptions {}

export class Watches {
  constructor(readonly job: JobView) {}

  watch(_subject: Actor | string, _key: Key, _options: WatchOptions): AsyncIterable<Record<string, unknown>> {
    throw new Error('PLACEHOLDER');
  }

  async waitFor(
    _subject: Actor | string,
    _key: Key,
    _condition: (state: never) => unknown,
    _options: WaitForOptions,
  ): Promise<Record<string, unknown>> {
    throw new Error('PLACEHOLDER');
  }

  async close(): Promise<void> {}
}
