// `npm run screenshot`: runs the dashboard example as a user would, and saves a picture of it as docs/dashboard.png.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type { JobStatus } from '../src/observe/status.js';
import { launchChromium } from '../test/http/dashboard/chromium.js';
import { reservePort } from '../test/support/ports.js';
import { until } from '../test/support/until.js';

/** How long the job runs first, so that the charts have something to show. */
const HISTORY_MS = 70_000;

const root = fileURLToPath(new URL('..', import.meta.url));
const { port } = await reservePort();
const origin = `http://127.0.0.1:${port}`;
const args = ['scripts/example.js', 'examples/dashboard/job.ts', '--workers', '2', '--port', String(port)];
const example = spawn(process.execPath, args, { cwd: root, stdio: 'inherit' });
const ended = once(example, 'exit');

try {
  await until(
    async () => {
      await sleep(2000);
      const { at, history, workers } = (await (await fetch(`${origin}/v1/status`)).json()) as JobStatus;
      return workers.length === 2 && at - history[0]!.at >= HISTORY_MS;
    },
    'the job to have a history',
    3 * HISTORY_MS,
  );
  const browser = await launchChromium();
  try {
    const page = await browser.newPage({ viewport: { width: 1360, height: 1000 }, timezoneId: 'UTC' });
    await page.goto(origin);
    const charts = page.locator('.charts');
    await charts.locator('canvas').last().waitFor();
    // The picture ends with the charts, since the tables under them name the machine.
    const { y, height } = (await charts.boundingBox())!;
    const clip = { x: 0, y: 0, width: 1360, height: y + height + 13 };
    await writeFile(new URL('../docs/dashboard.png', import.meta.url), await page.screenshot({ clip, fullPage: true }));
  } finally {
    await browser.close();
  }
} finally {
  example.kill('SIGTERM');
  await ended;
}
