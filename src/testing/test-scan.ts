import type { Actor } from '../actors/context.js';
import type { ScannedKey, ScanOptions } from '../client/scan.js';
import type { TestAccess } from './test-access.js';

export function testScan(
  _access: TestAccess,
  _subject: Actor | string,
  _options: ScanOptions,
): AsyncIterable<ScannedKey> {
  throw new Error('PLACEHOLDER');
}
