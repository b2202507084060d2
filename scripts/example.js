// `npm run example:NAME`: sets up whatever is missing, and runs an example with fresh state in a temporary folder.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, install } from './setup.js';

install();
build();

const file = resolve(process.argv[2]);
const folder = mkdtempSync(join(tmpdir(), 'keyloom-example-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
process.chdir(folder);
// These could point the example at a Redis that matters.
for (const name of Object.keys(process.env)) if (name.startsWith('KEYLOOM_')) delete process.env[name];
process.env.KEYLOOM_LOG_FORMAT = 'text';

if (file.endsWith('job.ts')) {
  // The job's state outlives the run, so that the commands which it prints at its end still work.
  const dataDir = fileURLToPath(new URL(`../.keyloom/examples/${basename(dirname(file))}`, import.meta.url));
  const main = new URL('../dist/cli/main.js', import.meta.url);
  process.argv.splice(1, 2, fileURLToPath(main), 'run', file, '--fresh', '--data-dir', dataDir);
  await import(main.href);
} else {
  (await import('tsx/esm/api')).register();
  await import(pathToFileURL(file).href);
}
