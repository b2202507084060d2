import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { fileSink } from '../../../src/connectors/files/file-sink.js';
import type { Destination } from '../../../src/connectors/files/write/destination.js';
import { jsonLinesEncoder } from '../../../src/connectors/files/write/encoders.js';
import { FileWriter } from '../../../src/connectors/files/write/file-writer.js';
import { folderDestination } from '../../../src/connectors/files/write/folder-destination.js';
import { s3Destination } from '../../../src/connectors/files/write/s3-destination.js';
import { bundle } from '../../support/bundle.js';
import { scratch } from '../../support/scratch.js';
import { tether } from '../../support/tether.js';
import { usePrefixes } from './bucket.js';
import { batchOf, contextWith, parsedLines, range, visibleTexts } from './drive.js';

const newPrefix = usePrefixes();

interface Place {
  connect(): Promise<Destination>;
  texts(): Promise<string[]>;
}

function inFolder(): Place {
  const folder = scratch();
  return { connect: async () => folderDestination(folder, folder), texts: async () => visibleTexts(folder) };
}

function onS3(): Place {
  const { url, server, visibleTexts: texts } = newPrefix();
  return { connect: () => s3Destination(url, server.options), texts };
}

/** Runs `before` between any two asynchronous steps of the lane's store, also those that the store takes itself. */
function stepwise(destination: Destination, before: () => Promise<void>): Destination {
  let progressed = true;
  const wrap = <Target extends object>(target: Target): Target =>
    new Proxy(target, {
      get(object, name) {
        const value: unknown = Reflect.get(object, name);
        if (name === 'bucket') return wrap(value as object);
        if (typeof value !== 'function' || value.constructor.name !== 'AsyncFunction') return value;
        return async function (this: Target, ...parameters: unknown[]) {
          if (progressed) {
            progressed = false;
            await before();
          }
          return value.apply(this, parameters).finally(() => {
            progressed = true;
          });
        };
      },
    });
  return { ...destination, lane: (name) => wrap(destination.lane(name)) };
}

/** Writes the numbers below `end`, three to a batch, from wherever the stored position is. */
async function writeUpTo(end: number, perFile: number, destination: Destination): Promise<void> {
  const settings = {
    maxFileBytes: 2 * perFile + 1,
    maxFileAgeMs: 3_600_000,
    folderOf: undefined,
    encoder: () => jsonLinesEncoder,
    explain: (error: unknown) => error,
  };
  const writer = await FileWriter.open(destination, settings, contextWith());
  try {
    for (let n = Number(writer.position ?? 0); n < end; n += 3)
      await writer.write(batchOf(range(n, n + 3), String(n + 3)));
  } finally {
    await writer.close();
  }
}

describe.each([
  ['a folder', inFolder],
  ['S3', onS3],
])('in %s', (_, newPlace) => {
  test('a writer may stall before any step, be replaced, and resume', async () => {
    for (let stallAt = 0; ; stallAt++) {
      const place = newPlace();
      let step = 0;
      let whileStalled: unknown[] | undefined;
      const stalling = stepwise(await place.connect(), async () => {
        if (step++ !== stallAt) return;
        await writeUpTo(9, 9, await place.connect());
        whileStalled = parsedLines(await place.texts());
      });
      // Writers cut their files differently, or a stale one could overwrite a file with the same bytes unnoticed.
      await writeUpTo(6, 4, stalling).catch(() => {});
      if (step <= stallAt) {
        expect(step).toBeGreaterThan(10);
        break;
      }
      expect(whileStalled, `stalled at step ${stallAt}`).toEqual(range(0, 9));
      expect(parsedLines(await place.texts()), `resumed at step ${stallAt}`).toEqual(range(0, 9));
      await writeUpTo(12, 9, await place.connect());
      expect(parsedLines(await place.texts()), `after step ${stallAt}`).toEqual(range(0, 12));
    }
  });
});

test('writers that are killed, paused and doubled leave each record once, in order', async () => {
  const folder = scratch();
  const [script] = await bundle([new URL('./endless-writer.ts', import.meta.url)]);
  async function writing() {
    const child = tether(spawn(process.execPath, [script!, folder], { stdio: ['ignore', 'pipe', 'inherit'] }));
    const exited = once(child, 'exit');
    for (let writes = Math.random() * 8; writes >= 0; writes--) await once(child.stdout, 'data');
    return { child, exited };
  }
  for (let round = 0; round < 3; round++) {
    const paused = await writing();
    paused.child.kill('SIGSTOP');
    const other = await writing();
    paused.child.kill('SIGCONT');
    for (const { child } of [paused, other]) await once(child.stdout, 'data');
    for (const { child } of [paused, other]) child.kill('SIGKILL');
    await Promise.all([paused.exited, other.exited]);
    const shown = parsedLines(visibleTexts(folder));
    expect(shown).toEqual(range(0, shown.length));
  }
  const writer = await fileSink(folder).open(contextWith());
  await writer.close();
  expect(Number(writer.position)).toBeGreaterThan(0);
  expect(parsedLines(visibleTexts(folder))).toEqual(range(0, Number(writer.position)));
});
