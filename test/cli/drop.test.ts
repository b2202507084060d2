import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

const jobWith = (step: string): string => `
  import { consoleSink, fileSource, job } from 'keyloom';
  const app = job('totals', { keyGroups: 2 });
  app.source('in', fileSource<number>('in.jsonl'))${step}.sink('out', consoleSink());
  export default app;`;

test('a step with state is only removed with --drop', async () => {
  const { dir, run } = project({
    'in.jsonl': '1\n2\n',
    'job.ts': jobWith(".keyBy(() => 'k').reduce('sum', (a, b) => a + b)"),
  });
  expect(await run(['run', 'job.ts'])).toMatchObject({ code: 0, stdout: '1\n3\n' });
  writeFileSync(join(dir, 'job.ts'), jobWith(''));
  expect(await run(['run', 'job.ts'])).toMatchObject({ code: 1, stderr: expect.stringContaining('with --drop sum,') });
  expect(await run(['run', 'job.ts', '--drop', 'other, sum'])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("Dropped from the job 'totals': sum."),
  });
});
