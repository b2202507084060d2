/*
 * The scripts/api folder writes the report of the public API that is kept in api/. `npm run check:api` fails if the
 * code differs from the report, and `npm run api` rewrites the report.
 *
 * Each other file but `sources.ts` produces one part: exports, command line, variables, error codes, HTTP API, metrics.
 *
 * Invariants:
 * - Every part is derived from the code, and sorted, so that a change to the API shows as a small diff.
 * - Wording, such as help texts and descriptions, is left out, since it may change.
 */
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
