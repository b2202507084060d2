import { expect, test } from 'vitest';
import { Packer } from '../../src/checkpoint/packer.js';

test('a packer has several writes under way, waits for the last, and reports the failure of any', async () => {
  const writes: { resolve(): void; reject(error: Error): void }[] = [];
  const packer = new Packer(() => new Promise((resolve, reject) => writes.push({ resolve, reject })));
  const object = Buffer.alloc(4 * 1024 * 1024);
  for (let count = 0; count < 3; count++) await packer.add(['group:0', 'writes', object], 1);
  const flushed = packer.flush();
  writes[2]!.resolve();
  writes[0]!.resolve();
  expect(await Promise.race([flushed, new Promise((resolve) => setImmediate(resolve, 'waiting'))])).toBe('waiting');
  writes[1]!.reject(new Error('The disk is full.'));
  await expect(flushed).rejects.toThrow('The disk is full.');
});
