import { beforeAll, expect, test } from 'vitest';
import { until } from '../support/until.js';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

const JOB = `
  import { actor, job, typed } from 'keyloom';
  import { tracing } from 'keyloom/otel';
  const greeter = actor('greeter', {
    services: { greeting: typed<string>() },
    handlers: {
      greet(ctx) {
        ctx.log.info('Greeting', { tenant: ctx.headers.tenant });
        return ctx.services.greeting + ' ' + ctx.headers.tenant;
      },
    },
  });
  export default job('hello', { actors: [greeter], keyGroups: 2, middleware: [tracing()] });`;

test('keyloom run takes services from the job file, and keyloom call passes headers', async () => {
  const { start, run } = project({ 'job.ts': `${JOB}\nexport const services = async () => ({ greeting: 'Hello' });` });
  const worker = start(['run', 'job.ts', '--port', '0']);
  await until(() => worker.output.stderr.includes('dashboard'), 'the worker');
  const call = (headers: string) => run(['call', 'greeter', 'ann', 'greet', '--json', '--headers', headers]);
  const answer = await until(async () => {
    const outcome = await call('{"tenant":"acme"}');
    return outcome.code === 0 && outcome.stdout;
  }, 'an answer');
  expect(JSON.parse(answer)).toEqual({ result: 'Hello acme' });
  expect(worker.output.stderr).toContain('keyloom: Greeting tenant=acme job=hello actor=greeter key=ann messageId=');
  expect(await call('tenant=acme')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--headers must be JSON'),
  });
  worker.ctrlC();
  expect((await worker.ended).code).toBe(0);
});

test('keyloom run says what a job file without its services must export', async () => {
  const { code, stderr } = await project({ 'job.ts': JOB, 'package.json': '{"type":"module"}' }).run(['run', 'job.ts']);
  expect([code, stderr]).toEqual([1, expect.stringContaining('add "export const services = { greeting }" to job.ts.')]);
});
