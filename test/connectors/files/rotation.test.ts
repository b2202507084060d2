import {
  closeSync,
  copyFileSync,
  existsSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { gzipSync } from 'node:zlib';
import { describe, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { range } from './drive.js';
import { FollowedFolder } from './followed-folder.js';

// Made outside the tests: among concurrent ones, a folder would be removed with whichever test started last.
const root = scratch();
const JOB = ['running', 'down'];

/** Moves each of the first `keep` numbered files up by one, and returns the path that is then free. */
function shift(logs: FollowedFolder, nameOf: (index: number) => string, keep = 9): string {
  for (let index = keep - 1; index >= 1; index--) {
    if (existsSync(logs.path(nameOf(index)))) renameSync(logs.path(nameOf(index)), logs.path(nameOf(index + 1)));
  }
  return logs.path(nameOf(1));
}

function compress(path: string): void {
  writeFileSync(`${path}.gz`, gzipSync(readFileSync(path)));
  rmSync(path);
}

describe.concurrent('copy-and-truncate under a writer without O_APPEND', () => {
  test.for(JOB)('loses no day while the job is %s', async (job, { expect }) => {
    const logs = new FollowedFolder(root, 'app.log');
    const writer = openSync(logs.path('app.log'), 'w');
    const rotate = (text: string): void => {
      copyFileSync(
        logs.path('app.log'),
        shift(logs, (index) => `app.log.${index}`),
      );
      truncateSync(logs.path('app.log'));
      writeSync(writer, text);
    };
    writeSync(
      writer,
      range(0, 9000)
        .map((n) => `filler ${n}\n`)
        .join(''),
    );
    await logs.readUpTo('filler 8999');
    rotate('day 1\n');
    await logs.readUpTo('day 1');
    // The job has now read the hole alone, which looks like that of any later file.
    rotate('day');
    await logs.readUpTo();
    if (job === 'down') await logs.stop();
    writeSync(writer, ' 2\n');
    for (const day of [3, 4, 5]) rotate(`day ${day}\n`);
    compress(logs.path('app.log.1'));
    expect((await logs.readUpTo('day 5')).slice(9000)).toEqual(range(1, 6).map((day) => `day ${day}`));
    closeSync(writer);
    await logs.stop();
  });
});

describe.concurrent('a path that also matches the rotated files', () => {
  const schemes = [
    { live: 'app.log', rotated: 'app.N.log' },
    { live: 'app.log', rotated: 'appN.log' },
    { live: 'syslog', rotated: 'syslog.N' },
  ].flatMap((names) => JOB.flatMap((job) => [0, 2].map((earlier) => ({ ...names, job, earlier }))));

  test.for(schemes)(
    '$rotated after $earlier earlier ones, while the job is $job',
    async ({ live, rotated, job, earlier }, { expect }) => {
      const logs = new FollowedFolder(root, '*');
      const lines = range(0, earlier + 6).map((n) => `line ${n}`);
      const unwritten = [...lines];
      const rotate = (): void => {
        renameSync(
          logs.path(live),
          shift(logs, (index) => rotated.replace('N', String(index)), 3),
        );
        logs.write(live, unwritten.shift()!);
      };
      logs.write(live, unwritten.shift()!);
      range(0, earlier).forEach(rotate);
      await logs.readUpTo(lines[earlier]!);
      for (const rotations of [2, 1, 2]) {
        if (job === 'down') await logs.stop();
        range(0, rotations).forEach(rotate);
        await logs.readUpTo(lines.at(-unwritten.length - 1)!);
      }
      expect(logs.seen.toSorted()).toEqual(lines);
      expect(logs.seen.slice(earlier + 1)).toEqual(lines.slice(earlier + 1));
      await logs.stop();
    },
  );

  test.for(
    ['app-2025-01-31.log', 'app-old.log', 'app.log.bak'].flatMap((name) =>
      [renameSync, copyFileSync].map((move) => ({ name, move, how: move.name })),
    ),
  )('$how to $name', async ({ name, move }, { expect }) => {
    const logs = new FollowedFolder(root, '*');
    logs.write('app.log', 'one');
    await logs.readUpTo('one');
    logs.write('app.log', 'two');
    move(logs.path('app.log'), logs.path(name));
    writeFileSync(logs.path('app.log'), 'three\n');
    expect(await logs.readUpTo('three')).toEqual(['one', 'two', 'three']);
    expect([...logs.known.keys()]).toEqual([logs.path('app.log')]);
    await logs.stop();
  });

  test.for(JOB)('a file that is compressed in place while the job is %s', async (job, { expect }) => {
    const logs = new FollowedFolder(root, '*');
    logs.write('monday.log', 'one');
    await logs.readUpTo('one');
    if (job === 'down') await logs.stop();
    logs.write('monday.log', 'two');
    compress(logs.path('monday.log'));
    expect(await logs.readUpTo('two')).toEqual(['one', 'two']);
    await logs.stop();
  });

  test('numbered logs of other writers, and a gzip file with other lines, stay splits of their own', async ({
    expect,
  }) => {
    const logs = new FollowedFolder(root, '*');
    logs.write('app.log', 'banner', 'main 1');
    logs.write('app.1.log', 'banner');
    await logs.readUpTo('main 1');
    logs.write('app.2.log', 'banner', 'second 1');
    writeFileSync(logs.path('app.log.gz'), gzipSync('packed\n'));
    await logs.readUpTo('second 1');
    renameSync(logs.path('app.1.log'), logs.path('app.1.log.1'));
    logs.write('app.1.log', 'banner', 'first 1');
    await logs.readUpTo('first 1');
    logs.write('app.2.log', 'second 2');
    const lines = (await logs.readUpTo('second 2')).filter((line) => line !== 'banner');
    expect(lines.toSorted()).toEqual(['first 1', 'main 1', 'packed', 'second 1', 'second 2']);
    await logs.stop();
  });
});

describe.concurrent('a link', () => {
  test.for(JOB)('whose target is rotated twice while the job is %s', async (job, { expect }) => {
    const logs = new FollowedFolder(root, '*.log');
    logs.write('pod/0.log.20250130-120000', 'before the job');
    logs.write('pod/0.log', 'one');
    symlinkSync('pod/0.log', logs.path('web.log'));
    await logs.readUpTo('one');
    if (job === 'down') await logs.stop();
    logs.write('pod/0.log', 'two');
    renameSync(logs.path('pod/0.log'), logs.path('pod/0.log.20250131-120000'));
    compress(logs.path('pod/0.log.20250131-120000'));
    logs.write('pod/0.log.20250131-130000', 'three');
    logs.write('pod/0.log', 'four');
    expect(await logs.readUpTo('four')).toEqual(['one', 'two', 'three', 'four']);
    await logs.stop();
  });

  test('that is pointed into another folder while the job is down', async ({ expect }) => {
    const logs = new FollowedFolder(root, 'current');
    logs.write('january/access', 'one');
    symlinkSync('january/access', logs.path('current'));
    await logs.readUpTo('one');
    await logs.stop();
    logs.write('january/access', 'two');
    logs.write('february/access', 'three');
    rmSync(logs.path('current'));
    symlinkSync('february/access', logs.path('current'));
    expect(await logs.readUpTo('three')).toEqual(['one', 'two', 'three']);
    await logs.stop();
  });
});

describe.concurrent('a file that goes while the job is down', () => {
  test('goes on where it was if it comes back, and is read from its start if it is another', async ({ expect }) => {
    const logs = new FollowedFolder(root, 'app.log');
    logs.write('app.log', 'one');
    await logs.readUpTo('one');
    await logs.stop();
    logs.write('away/app.log', 'one', 'two');
    rmSync(logs.path('app.log'));
    await logs.readUpTo();
    expect(logs.warnings).toEqual([expect.stringMatching(/app.log is gone since/)]);
    renameSync(logs.path('away/app.log'), logs.path('app.log'));
    await logs.readUpTo('two');
    await logs.stop();
    rmSync(logs.path('app.log'));
    await logs.readUpTo();
    logs.write('app.log', 'three');
    expect(await logs.readUpTo('three')).toEqual(['one', 'two', 'three']);
    await logs.stop();
  });

  test('stops the job if it was not read to its end', async ({ expect }) => {
    const logs = new FollowedFolder(root, '*.log');
    logs.write('app.log', ...range(0, 9000).map(String));
    await logs.round();
    await logs.stop();
    rmSync(logs.path('app.log'));
    await expect(logs.round()).rejects.toThrow(/removed.*put it back/);
  });
});
