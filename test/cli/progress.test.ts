import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

/** One split ends at once; the other stands at half of its size until the file `go` appears. */
const GATED = `
  import { existsSync } from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { job } from 'keyloom';
  const app = job('gated');
  app.source('in', {
    bounded: true,
    splits: async () => ['short', 'long'],
    open: async (split, position) => ({
      async read() {
        if (position === undefined) return { records: [1, 2, 3], position: (position = 3) };
        if (split === 'short' || existsSync('go')) return undefined;
        await sleep(20);
        return { records: [], position, caughtUp: true };
      },
      lag: async () => ({ amount: 50, total: 100, unit: 'bytes' }),
      close: async () => {},
    }),
  }).keyBy((n) => n).reduce('sum', (a, b) => a + b);
  export default app;`;

const ON_A_TERMINAL = { NODE_OPTIONS: '--import=data:text/javascript,process.stderr.isTTY=true', TERM: 'xterm' };
const ERASE = '\u001b[K';

test('a terminal gets text, and a line that shows how far a bounded job or a restore has come', async () => {
  const { dir, start, run } = project({ 'job.ts': GATED });
  const variables = { ...ON_A_TERMINAL, KEYLOOM_LOG_FORMAT: '' };
  const running = start(['run', 'job.ts', '--watch'], variables);
  await expect
    .poll(() => running.output.stderr, { timeout: 60_000 })
    .toContain('[###############.....]  75%  6 records read');
  writeFileSync(join(dir, 'go'), '');
  await expect
    .poll(() => running.output.stderr, { timeout: 60_000 })
    .toContain(`${ERASE}keyloom: Job gated has finished.\n`);
  running.ctrlC();
  await running.ended;

  rmSync(join(dir, '.keyloom', 'redis'), { recursive: true });
  const restored = await run(['run', 'job.ts'], variables);
  expect(restored.stderr).toMatch(/0% {2}Restoring: checking, 0 bytes of [1-9].*Restoring: writing.*finished/s);

  rmSync(join(dir, '.keyloom', 'redis'), { recursive: true });
  const piped = await run(['run', 'job.ts']);
  expect(piped.stderr).toContain('restoring checkpoint');
  expect(piped.stderr).not.toContain('\u001b');
});

test('the line of a job without end says what holds it up, and Ctrl-C still stops it', async () => {
  const failing = GATED.replace('bounded: true', 'bounded: false').replace(
    ".reduce('sum', (a, b) => a + b)",
    ".process('charge', { retry: { attempts: Infinity, delay: 10 }, onRecord() { throw new Error('down'); } })",
  );
  const running = project({ 'job.ts': failing.replace("['short', 'long']", "['long']") }).start(
    ['run', 'job.ts'],
    ON_A_TERMINAL,
  );
  await expect.poll(() => running.output.stderr, { timeout: 60_000 }).toContain("3 keys keep failing in 'charge'.");
  running.ctrlC();
  expect((await running.ended).code).toBe(0);
});
