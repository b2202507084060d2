import type { Actor } from '../actors/context.js';
import type { JobView } from './job-view.js';

export interface ScanOptions {
  prefix?: string;
}

export interface ScannedKey<State = Record<string, unknown>> {
  key: string;
  state: State;
}

export function scanKeys(_job: JobView, _subject: Actor | string, _options: ScanOptions): AsyncIterable<ScannedKey> {
  throw new Error('PLACEHOLDER');
}
