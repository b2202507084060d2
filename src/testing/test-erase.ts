import type { EraseOptions, EraseResult } from '../client/erase.js';
import type { Key } from '../dispatcher/key-group.js';
import type { TestAccess } from './test-access.js';

export function testErase(_access: TestAccess, _key: Key, _options: EraseOptions): Promise<EraseResult> {
  throw new Error('PLACEHOLDER');
}
