import {
  appendFileSync,
  copyFileSync,
  existsSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, type ExpectStatic, test } from 'vitest';
import { fileSource } from '../../../src/connectors/files/file-source.js';
import type { FileSourceOptions } from '../../../src/connectors/files/source-options.js';
import type { SplitReader } from '../../../src/streams/source.js';
import { scratch } from '../../support/scratch.js';
import { contextWith, range } from './drive.js';

// Made outside the tests: among concurrent ones, a folder would be removed with whichever test started last.
const root = scratch();

/** A log that holds the numbers from 0 up, and a job that follows it and can be stopped at any batch. */
class Followed {
  readonly folder = mkdtempSync(join(root, 'log-'));
  readonly path: string;
  readonly seen: number[] = [];
  written = 0;
  discovered = false;
  private position: unknown;
  private reader: SplitReader<unknown> | undefined;

  constructor(
    private readonly expect: ExpectStatic,
    readonly options: FileSourceOptions = {},
    name = 'app.log',
    private readonly header = '',
  ) {
    this.path = join(this.folder, name);
    this.create();
  }

  create(): void {
    writeFileSync(this.path, this.header);
  }

  lines(count: number): string {
    this.written += count;
    return range(this.written - count, this.written)
      .map((n) => `${n}\n`)
      .join('');
  }

  write(count: number, path = this.path): void {
    appendFileSync(path, this.lines(count));
  }

  private shift(): string {
    for (let index = 30; index >= 1; index--) {
      for (const ending of ['', '.gz']) {
        const older = `${this.path}.${index}${ending}`;
        if (existsSync(older)) renameSync(older, `${this.path}.${index + 1}${ending}`);
      }
    }
    return `${this.path}.1`;
  }

  rename(): void {
    renameSync(this.path, this.shift());
    this.create();
  }

  copyTruncate(): void {
    copyFileSync(this.path, this.shift());
    truncateSync(this.path);
    appendFileSync(this.path, this.header);
  }

  renameAndCompress(): void {
    this.rename();
    writeFileSync(`${this.path}.1.gz`, gzipSync(readFileSync(`${this.path}.1`)));
    rmSync(`${this.path}.1`);
  }

  async stop(): Promise<void> {
    await this.reader?.close();
    this.reader = undefined;
  }

  async step(path = this.path): Promise<boolean> {
    const source = fileSource(path, { follow: true, ...this.options });
    if (!this.reader) this.expect(await source.splits(contextWith())).toEqual([this.path]);
    this.reader ??= await source.open(this.path, this.position, { ...contextWith(), discovered: this.discovered });
    const batch = (await this.reader.read())!;
    this.expect(batch.rejected ?? []).toEqual([]);
    for (const record of batch.records)
      this.seen.push(Number(typeof record === 'object' ? Object.values(record!)[0] : record));
    this.position = structuredClone(batch.position);
    return batch.caughtUp === true;
  }

  /** Reads until the source says that it has caught up, which it may only do once it has given every number. */
  async catchUp(path = this.path): Promise<void> {
    while (!(await this.step(path)));
    this.expect(this.seen).toEqual(range(0, this.written));
  }
}

describe.concurrent('following', () => {
  test('a half-written line waits for its end', async ({ expect }) => {
    const log = new Followed(expect);
    log.write(12);
    appendFileSync(log.path, '1');
    await log.catchUp();
    await log.stop();
    await log.catchUp();
    appendFileSync(log.path, log.lines(2).slice(1));
    await log.catchUp();
    await log.stop();
  });

  const rotations = ['rename', 'copyTruncate', 'renameAndCompress'] as const;
  const cases = rotations.flatMap((how) => ['running', 'down'].map((job) => ({ how, job })));

  test.for(cases)('$how, again and again, while the job is $job', async ({ how, job }, { expect }) => {
    const log = new Followed(expect);
    await log.catchUp();
    for (const unread of [[2], [3, 0, 5000, 4], [0]]) {
      if (job === 'down') await log.stop();
      for (const count of unread) {
        log.write(count);
        log[how]();
      }
      // More than was read before, so that the size alone does not give the rotation away.
      log.write(log.written + 1);
      await log.catchUp();
    }
    await log.stop();
  });

  test.for(rotations)(
    '%s of CSV files that share a long header, with a crash after every batch',
    async (how, { expect }) => {
      const log = new Followed(expect, {}, 'app.csv', `${'n'.repeat(2000)}\n`);
      await log.catchUp();
      for (const count of [0, 3, 9000, 2]) {
        log.write(count);
        log[how]();
      }
      log.write(2);
      while (log.seen.length < log.written) {
        await log.stop();
        const { length } = log.seen;
        while (log.seen.length === length) await log.step();
      }
      await log.catchUp();
      await log.stop();
    },
  );

  test.for(['own times', 'one time'])(
    'more rotations than a position remembers, with %s',
    async (times, { expect }) => {
      const log = new Followed(expect);
      await log.catchUp();
      const since = Math.floor(Date.now() / 1000) - 60;
      for (let round = 0; round < 22; round++) {
        log.write(1);
        utimesSync(log.path, since, times === 'one time' ? since : since + round);
        log.rename();
      }
      log.write(1);
      await log.catchUp();
      log.rename();
      log.write(1);
      await log.catchUp();
      await log.stop();
    },
  );

  test('a writer may go on with the renamed file, whose last line needs no line break', async ({ expect }) => {
    const log = new Followed(expect);
    log.write(2);
    await log.catchUp();
    renameSync(log.path, `${log.path}.1`);
    await log.stop();
    await log.catchUp();
    log.create();
    await log.catchUp();
    appendFileSync(`${log.path}.1`, log.lines(3).trimEnd());
    log.write(2);
    await log.catchUp();
    await log.stop();
  });

  test.for(['app.log-20250131', 'app-2025-01-31.log', 'anything'])(
    'a rename to %s while the job is down',
    async (name, { expect }) => {
      const log = new Followed(expect);
      log.write(2);
      await log.catchUp();
      await log.stop();
      log.write(2);
      renameSync(log.path, join(log.folder, name));
      log.write(2);
      await log.catchUp();
      await log.stop();
    },
  );

  test('lines written between the copy and the truncation are not doubled', async ({ expect }) => {
    const log = new Followed(expect);
    log.write(9000);
    copyFileSync(log.path, `${log.path}.1`);
    log.write(2);
    await log.catchUp();
    truncateSync(log.path);
    log.write(2);
    await log.catchUp();
    await log.stop();
  });

  test('files rotated before the job began are left alone, unless the path covers them', async ({ expect }) => {
    const named = new Followed(expect);
    writeFileSync(`${named.path}.1`, '-1\n');
    named.write(2);
    await named.catchUp();
    named.rename();
    named.write(2);
    await named.catchUp();
    await named.stop();

    const covered = new Followed(expect);
    for (const how of ['renameAndCompress', 'rename'] as const) {
      covered.write(2);
      covered[how]();
    }
    covered.write(2);
    await covered.catchUp(`${covered.path}*`);
    await covered.stop();
  });

  test('a log that appears and is rotated before the job has looked is read whole', async ({ expect }) => {
    const log = new Followed(expect);
    log.discovered = true;
    log.write(2);
    log.rename();
    log.write(2);
    await log.catchUp(join(log.folder, '*.log'));
    await log.stop();
  });

  test('a file that is saved anew with more lines is continued', async ({ expect }) => {
    const log = new Followed(expect);
    log.write(2);
    await log.catchUp();
    writeFileSync(`${log.path}.tmp`, readFileSync(log.path) + log.lines(2));
    renameSync(`${log.path}.tmp`, log.path);
    await log.catchUp();
    await log.stop();
  });

  test('a file that is deleted once read may come again', async ({ expect }) => {
    const log = new Followed(expect);
    log.write(2);
    await log.catchUp();
    rmSync(log.path);
    await log.catchUp();
    log.write(2);
    await log.catchUp();
    await log.stop();
  });

  test('a JSON array needs no line break', async ({ expect }) => {
    const log = new Followed(expect, {}, 'app.json');
    appendFileSync(log.path, `[${log.lines(3).trim().split('\n')}]`);
    await log.catchUp();
    await log.stop();
  });

  test('a gzip file is read as it arrives', async ({ expect }) => {
    const log = new Followed(expect, {}, 'app.log.gz');
    const bytes = gzipSync(log.lines(5000));
    appendFileSync(log.path, bytes.subarray(0, 4000));
    while (!(await log.step()));
    expect(log.seen.length).toBeGreaterThan(0);
    appendFileSync(log.path, bytes.subarray(4000));
    await log.catchUp();
    await log.stop();
  });

  test('a file emptied without a copy stops the job, unless told to go on', async ({ expect }) => {
    const log = new Followed(expect);
    log.write(2);
    await log.catchUp();
    writeFileSync(log.path, log.lines(5));
    await expect(log.catchUp()).rejects.toMatchObject({
      name: 'SetupError',
      message: expect.stringMatching(/no rotated copy.*onReplaced/),
    });
    await log.stop();
    log.options.onReplaced = 'reread';
    await log.catchUp();
    await log.stop();
  });
});
