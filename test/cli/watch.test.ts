import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { connect } from 'keyloom';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { findPrivateRedis } from '../../src/storage/private-redis/private-redis.js';
import { isRunning } from '../support/processes.js';
import { until } from '../support/until.js';
import { counter } from './counter.js';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

const counting = (keyGroups: number): string => `
  import { actor, job, value } from 'keyloom';
  import { factor } from './factor.js';
  const counter = actor('counter', {
    state: { total: value(0) },
    handlers: {
      add(ctx, amount: number) {
        ctx.state.total.update((total) => total + amount * factor);
        return ctx.state.total.get();
      },
      pid: () => process.pid,
    },
  });
  export default job('counting', { actors: [counter], keyGroups: ${keyGroups} });`;

function watching(files: Record<string, string>, flags: string[]) {
  const { dir, start } = project(files);
  const running = start(['run', 'job.ts', '--watch', ...flags]);
  const logged = (pattern: RegExp, from = 0) =>
    until(() => pattern.test(running.output.stderr.slice(from)), String(pattern)).catch((error) => {
      throw new Error(`${error.message}\n${running.output.stderr}`);
    });
  /** Saves as many editors do, by renaming, and waits for the log to answer. */
  async function save(name: string, content: string, answer: RegExp): Promise<void> {
    const from = running.output.stderr.length;
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, 'draft'), content);
    renameSync(join(dir, 'draft'), join(dir, name));
    await logged(answer, from);
  }
  return { dir, running, logged, save };
}

test('keeps state through a changed import, a syntax error and a refused change', async () => {
  const files = { 'package.json': '{"type":"module"}', 'job.ts': counting(4), 'factor.ts': 'export const factor = 1;' };
  const { dir, running, logged, save } = watching(files, ['--fresh']);
  await logged(/is running/);
  const client = await connect('counting', { redis: (await findPrivateRedis(join(dir, '.keyloom')))! });
  onTestFinished(() => client.close());
  const add = () => client.call(counter, 'k').add(1);
  expect(await add()).toBe(1);

  await save('factor.ts', 'export const factor = ;', /factor\.ts:1.*\n.*code from before the change still runs/);
  await save('factor.ts', "export * from './new/ten.js';", /new\/ten.*\n.*still runs/);
  expect(await add()).toBe(2);
  await save('new/ten.ts', 'export const factor = 10;', /new\/ten\.ts has changed.*is running/s);
  expect(await add()).toBe(12);

  await save('job.ts', counting(8), /error: .*key groups.*\n.*not running, and its state is kept/);
  await save('job.ts', counting(4), /is running/);
  expect(await add()).toBe(22);

  const pid = await client.call(counter, 'k').pid();
  await client.close();
  running.ctrlC();
  expect(await running.ended).toMatchObject({ code: 0 });
  expect(isRunning(pid)).toBe(false);
});

test('runs a bounded job again with --fresh, in a CommonJS project that is broken at first', async () => {
  const job = `
    import { consoleSink, fileSource, job } from 'keyloom';
    import { factor } from './factor';
    const app = job('echo');
    app.source('in', fileSource<number>('in.jsonl')).map((n) => n * factor).sink('out', consoleSink());
    export default app;`;
  const files = { 'job.ts': job, 'in.jsonl': '1\n2\n', 'factor.ts': 'export const factor = ;' };
  const { running, logged, save } = watching(files, ['--fresh']);
  await logged(/factor\.ts:1.*\n.*Waiting for a change/);
  await save('factor.ts', 'export const factor = 1;', /has finished.*Waiting for a change/s);
  await save('factor.ts', 'export const factor = 10;', /has finished.*Waiting for a change/s);
  running.child.kill('SIGTERM');
  expect(await running.ended).toMatchObject({ code: 0, stdout: '1\n2\n10\n20\n' });
});

test('a job file that does not exist ends the command', async () => {
  const outcome = await project({}).run(['run', 'jbo.ts', '--watch']);
  expect(outcome).toMatchObject({ code: 1, stderr: 'keyloom: error: The job file jbo.ts does not exist.\n' });
});
