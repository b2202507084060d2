import { join } from 'node:path';
import { Packr } from 'msgpackr';
import { expect, onTestFinished, test, vi } from 'vitest';
import { encode } from '../../../src/base/encoding/codec.js';
import type { ObjectPart } from '../../../src/checkpoint/archive.js';
import { storedSavepoint } from '../../../src/checkpoint/savepoints/catalog.js';
import { SavepointFolder } from '../../../src/checkpoint/savepoints/folder.js';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { dispatch } from '../../../src/cli/dispatch.js';
import { cellField, DEAD_LETTER_TABLE, STATE_TABLE } from '../../../src/state/tables.js';
import { Writes } from '../../../src/state/writes.js';
import { fixturesOf } from '../../formats/fixtures.js';
import { scratch } from '../../support/scratch.js';

const SAMPLE = join(fixturesOf(1), 'savepoint');
const headWith = (value: unknown, pages = 0): unknown[] => [pages, null, null, 'held', null, value];

/** A head as msgpackr writes it once it has seen another key's field `__keys__`. */
function spoiltHead(): Buffer {
  const packr = new Packr({ moreTypes: true });
  packr.pack(headWith({ at: new Date(0), name: 'a', __keys__: 1 }));
  return packr.pack(headWith({ at: new Date(0), name: 'b' }));
}

function write(field: string, value: Buffer | undefined, table = STATE_TABLE): ObjectPart {
  const writes = new Writes();
  if (value) writes.set(table, field, value);
  else writes.delete(table, field);
  return ['group:0', 'writes', writes.pack()];
}

/** A copy of the sample savepoint with more parts, and right checksums. */
async function savepointWith(more: ObjectPart[]): Promise<string> {
  const sample = new SavepointFolder(await openStore(SAMPLE));
  const { image } = await storedSavepoint(sample).open();
  async function* parts(): AsyncGenerator<ObjectPart[]> {
    yield* image.parts();
    yield more;
  }
  const dir = scratch();
  const folder = new SavepointFolder(await openStore(dir));
  await folder.complete(await folder.fill({ ...image, parts }, await sample.read(), new AbortController().signal));
  return dir;
}

async function keyloom(...words: string[]): Promise<{ code: number; stdout: string }> {
  let stdout = '';
  const print = (text: unknown): true => {
    stdout += `${String(text).trimEnd()}\n`;
    return true;
  };
  const spies = [
    vi.spyOn(console, 'log').mockImplementation(print),
    vi.spyOn(process.stdout, 'write').mockImplementation(print),
    vi.spyOn(process.stderr, 'write').mockReturnValue(true),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
  const code = await dispatch(words);
  return { code, stdout };
}

const DAMAGE: ObjectPart[] = [
  write(cellField('box', 'spoilt'), spoiltHead()),
  write(cellField('box', 'fine'), encode(headWith(1))),
  write(cellField('box', 'no page'), encode(headWith(1, 2 ** 40))),
  write(cellField('box', 'bad page'), encode(headWith(1, 1))),
  write(cellField('box#0', 'bad page'), Buffer.of(0xdd, 0x7f, 0xff, 0xff, 0xff)),
  write(cellField('box', 'bad stash'), encode([0, null, null, '$stash', -1, [null, [0, 0, Buffer.of(0xc1)], null]])),
  write('0-9', spoiltHead(), DEAD_LETTER_TABLE),
  ['group:0', 'entry', Buffer.of(0x92, 0, 0xc4)],
];
const BAD_KEYS = ['bad page', 'bad stash', 'no page', 'spoilt'];

test('verify passes a whole savepoint, also where bad state was replaced or deleted since', async () => {
  const dir = await savepointWith([
    write(cellField('box', 'replaced'), spoiltHead()),
    write(cellField('box', 'deleted'), spoiltHead()),
    write(cellField('box', 'replaced'), encode(headWith(1))),
    write(cellField('box', 'deleted'), undefined),
  ]);
  expect(await keyloom('snapshots', 'verify', dir)).toMatchObject({ code: 0 });
  const store = join(fixturesOf(1), 'store');
  expect(await keyloom('snapshots', 'verify', '--job', 'sample', '--checkpoints', store)).toMatchObject({ code: 0 });
});

test('verify names each key, dead letter and frame that cannot be decoded, and fails', async () => {
  const dir = await savepointWith(DAMAGE);
  const { code, stdout } = await keyloom('snapshots', 'verify', dir);
  expect(code).toBe(1);
  const named = stdout.matchAll(/The state of 'box' for the key '(.+?)' cannot be decoded/g);
  expect(Array.from(named, (match) => match[1]).sort()).toEqual(BAD_KEYS);
  const [{ undecodable }] = JSON.parse((await keyloom('snapshots', 'verify', dir, '--json')).stdout);
  expect(undecodable).toHaveLength(6);
  expect(undecodable).toEqual(
    expect.arrayContaining([
      { type: 'state', operator: 'box', key: 'no page', error: 'its page 0 is missing' },
      { type: 'dead-letter', id: '0-9', error: expect.any(String) },
      { type: 'messages', group: 0, error: expect.any(String) },
    ]),
  );
});

test('export names them too, and still prints all the rest', async () => {
  const { code, stdout } = await keyloom('snapshots', 'export', await savepointWith(DAMAGE));
  const lines = stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(code).toBe(1);
  expect(lines).toContainEqual({ type: 'state', operator: 'box', key: 'fine', state: { held: 1 } });
  const undecodable = lines.filter(({ type }) => type === 'undecodable');
  expect(undecodable.map(({ key, id, group }) => key ?? id ?? group).sort()).toEqual([0, '0-9', ...BAD_KEYS]);
});
