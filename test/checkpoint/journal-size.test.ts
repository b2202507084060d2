import { expect, test } from 'vitest';
import type { Archive, ObjectPart } from '../../src/checkpoint/archive.js';
import { Uploader } from '../../src/checkpoint/uploader.js';
import { forEachWrite, Writes } from '../../src/state/writes.js';
import type { Link } from '../../src/storage/redis/link.js';
import { Shards } from '../../src/storage/redis/shards.js';

function packed(field: string, bytes: number): Buffer {
  const writes = new Writes();
  writes.set('state', field, Buffer.alloc(bytes));
  return writes.pack();
}

test('changes that pile up during a long scan are uploaded between its steps, in the order of events', async () => {
  const stored: string[] = [];
  const archive = {
    async writeObject(_generation: string, _id: number, name: string, parts: ObjectPart[]) {
      for (const [, , bytes] of parts) forEachWrite(bytes, (_, field) => stored.push(field));
      return { name, tasks: ['group:0'], bytes: 0 };
    },
  };
  const link = {
    keys: { parseTable: () => ({ group: 0, table: 'state' }) },
    async run(_script: string, { cursor }: { cursor?: string }) {
      if (cursor === undefined) return { epoch: 0, keys: ['table'] };
      if (cursor !== '0') return { epoch: 0, cursor: '0', writes: packed('scanned last', 1) };
      uploader.record(0, 0, packed('changed', 65 * 1024 * 1024));
      return { epoch: 0, cursor: '1', writes: packed('scanned first', 1) };
    },
  };
  const uploader = new Uploader({
    archive: archive as unknown as Archive,
    shards: new Shards(1, [link as unknown as Link]),
    session: 'session',
    generation: '1',
    onUploaded() {},
  });
  await uploader.prepare([0]);
  expect(stored).toEqual(['scanned first', 'changed', 'scanned last']);
  expect(uploader.isOverfull).toBe(false);
});
