import { appendFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { fileSink, fileSource, job } from 'keyloom';
import { expect, test } from 'vitest';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { usePrefixes } from './bucket.js';
import { parsedLines, range, saved, visibleTexts } from './drive.js';

const newPrefix = usePrefixes();

const lines = (from: number, to: number): string => `${range(from, to).join('\n')}\n`;

test('a followed log is copied once, through a restart and a rotation while the job is down', async () => {
  const { start } = await stage();
  const root = scratch();
  const log = saved(root, 'app.jsonl', lines(0, 100));
  const out = join(root, 'followed');
  const app = job('follow', { checkpoint: { every: 200 } });
  app.source('log', fileSource(log, { follow: true })).sink('out', fileSink(out, { roll: { every: 100 } }));
  const copied = (count: number) => until(() => parsedLines(visibleTexts(out)).length >= count, `${count} records`);

  const first = await start(app);
  await copied(100);
  appendFileSync(log, lines(100, 200));
  await first.stop();
  appendFileSync(log, lines(200, 300));
  renameSync(log, `${log}.1`);
  appendFileSync(log, lines(300, 400));
  await start(app);
  await copied(400);
  expect(parsedLines(visibleTexts(out))).toEqual(range(0, 400));
});

test('a job from S3 to S3 has published its rolled files when it finishes', async () => {
  const { start } = await stage();
  const [input, output] = [newPrefix(), newPrefix()];
  const s3 = input.server.options;
  await input.bucket.put(`${input.key}a.jsonl`, `${lines(0, 100)}{\n`);
  const app = job('objects');
  app.source('in', fileSource(input.url, { s3 })).sink('out', fileSink(output.url, { s3, roll: { every: '1h' } }));
  expect(await (await start(app)).finished).toMatchObject({ deadLetters: 1 });
  expect(parsedLines(await output.visibleTexts())).toEqual(range(0, 100));
});

test('a finished job does not take a replaced file for done, and a fresh run does not mix with its output', async () => {
  const { start } = await stage();
  const root = scratch();
  const out = join(root, 'once');
  const app = job('once');
  app.source('in', fileSource(saved(root, 'once.jsonl', lines(0, 10)))).sink('out', fileSink(out));
  async function run(fresh: boolean): Promise<void> {
    const worker = await start(app, { fresh });
    await worker.finished.finally(() => worker.stop());
  }
  await run(false);
  saved(root, 'once.jsonl', lines(10, 20));
  await expect(run(false)).rejects.toThrow(/has been replaced/);
  await expect(run(true)).rejects.toThrow(/holds output of an earlier run/);
  expect(parsedLines(visibleTexts(out))).toEqual(range(0, 10));
});
