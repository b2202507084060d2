// What `npm start` runs: the job, through the command line and in a new data folder, and then its report.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import type { DeadLetter } from 'keyloom';
import { MAX_UNPARSED, report } from './report.js';
import { sampleLog } from './sample.js';

const USAGE = `Usage: npm start -- [FILE] [--crash]

  FILE     An Apache or nginx access log in the common or combined format, gzipped or not. Default: a sample
  --crash  Kill one of two workers with SIGKILL halfway through. The report stays the same`;

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

/** Runs a keyloom command and returns its standard output. If it fails, it has said why, and this process ends too. */
async function keyloom(args: string[], variables: Record<string, string> = {}): Promise<string> {
  // Without the user's KEYLOOM_* variables, which could point the example at a Redis that matters.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('KEYLOOM_'));
  const child = spawn(process.execPath, [here('../../dist/cli/main.js'), ...args], {
    env: { ...Object.fromEntries(inherited), KEYLOOM_LOG_FORMAT: 'text', ...variables },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => child.kill(signal));
  const [output, [code, signal]] = await Promise.all([text(child.stdout), once(child, 'close')]);
  if (code > 128) console.error('This example keeps no state, though, and starts afresh each time.');
  if (code !== 0) process.exit(code ?? 128 + constants.signals[signal as NodeJS.Signals]);
  return output;
}

const args = process.argv.slice(2);
const crash = args.includes('--crash');
const [file, ...extra] = args.filter((arg) => arg !== '--crash');
if (args.includes('--help') || args.includes('-h')) {
  console.log(USAGE);
  process.exit(0);
}
if (extra.length > 0 || file?.startsWith('-')) {
  console.error(USAGE);
  process.exit(2);
}

const dataDir = mkdtempSync(join(tmpdir(), 'keyloom-access-log-'));
let unparsed: DeadLetter[] = [];
process.on('exit', () => {
  // The run has printed a command that lists its dead letters, and that command needs the folder.
  if (unparsed.length === 0) rmSync(dataDir, { recursive: true, force: true, maxRetries: 3 });
});

const ACCESS_LOG = file ?? join(dataDir, 'sample.log');
const RESULTS = join(dataDir, 'results');
if (file === undefined) writeFileSync(ACCESS_LOG, sampleLog());

const job = crash ? [here('crashing-job.ts'), '--workers', '2'] : [here('job.ts')];
await keyloom(['run', ...job, '--data-dir', dataDir], { ACCESS_LOG, RESULTS, CRASH_MARKER: join(dataDir, 'crashed') });
unparsed = JSON.parse(
  await keyloom(['dead-letters', 'access-log', '--data-dir', dataDir, '--json', '--limit', String(MAX_UNPARSED)]),
);

console.log(`\n${report(file ?? 'A generated sample log', RESULTS, unparsed)}\n`);
if (args.length === 0) {
  console.error('Next, run it on your own log with "npm start -- FILE", or kill a worker with "npm start -- --crash".');
}
