// `npm run check:api` fails if the public API differs from its report in api/. `npm run api` rewrites the report.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { commandLineReport } from './command-line.js';
import { errorCodesReport } from './error-codes.js';
import { exportsReport } from './exports.js';
import { httpReport } from './http.js';
import { metricsReport } from './metrics.js';
import { variablesReport } from './variables.js';

process.chdir(fileURLToPath(new URL('../..', import.meta.url)));
const SCRATCH = '.cache/api';
const fresh = join(SCRATCH, 'report');
rmSync(SCRATCH, { recursive: true, force: true });
mkdirSync(fresh, { recursive: true });

const { report, faults } = exportsReport(SCRATCH);
const reports = {
  'exports.txt': report,
  'command-line.txt': commandLineReport(),
  'error-codes.txt': errorCodesReport(),
  'http.txt': httpReport(),
  'metrics.txt': await metricsReport(),
  'variables.txt': variablesReport(),
};
for (const [name, text] of Object.entries(reports)) {
  writeFileSync(
    join(fresh, name),
    `Written by \`npm run api\`. Whatever is listed here must keep working.\n\n${text.trim()}\n`,
  );
}

if (process.argv.includes('--update')) {
  cpSync(fresh, 'api', { recursive: true });
} else if (spawnSync('git', ['--no-pager', 'diff', '--no-index', 'api', fresh], { stdio: 'inherit' }).status !== 0) {
  faults.push('The public API differs from its report. If that is meant, and breaks no user, run: npm run api');
}
for (const fault of faults) console.error(fault);
process.exitCode = faults.length > 0 ? 1 : 0;
