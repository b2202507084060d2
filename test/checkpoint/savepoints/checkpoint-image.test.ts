import { expect, it } from 'vitest';
import { packForLua } from '../../../src/base/encoding/lua-pack.js';
import { Archive, type ObjectPart } from '../../../src/checkpoint/archive.js';
import type { Manifest } from '../../../src/checkpoint/manifest.js';
import { imageOfCheckpoint } from '../../../src/checkpoint/savepoints/checkpoint-image.js';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { scratch } from '../../support/scratch.js';

it('puts the relayed messages that had not arrived behind those of the mailbox, and leaves output out', async () => {
  const archive = new Archive(await openStore(scratch()), 'job');
  const relayed = (text: string): ObjectPart => ['relay:0:1', 'entry', packForLua([['group:1', text]])];
  const objects = [
    await archive.writeObject('1', 1, 'a', [relayed('arrived'), relayed('on its way')]),
    await archive.writeObject('1', 1, 'b', [
      ['group:1', 'entry', Buffer.from('arrived')],
      ['sink:out:0', 'entry', Buffer.from('output')],
      relayed('behind it'),
    ]),
  ];
  const manifest = {
    definition: '{}',
    logs: { 'relay:0:1': [6, 9] },
    positions: { 'inbox:0:1': btoa('7'), 'sink:out:0': btoa('3'), 'group:1': '' },
    objects,
  } as unknown as Manifest;
  const image = imageOfCheckpoint(archive, manifest);
  const entries: string[] = [];
  for await (const parts of image.parts()) entries.push(...parts.map(([task, , bytes]) => `${task} ${bytes}`));
  expect(entries).toEqual(['group:1 arrived', 'group:1 on its way', 'group:1 behind it']);
  expect([...image.positions.keys()]).toEqual(['group:1']);
});
