import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { scratch } from '../support/scratch.js';

const ENTRY = fileURLToPath(new URL('../../src/otel/index.ts', import.meta.url));

/** Calls `tracing()` in a bundle that lies where no package can be found, and returns what it printed. */
async function runBundled(external: string[]): Promise<string> {
  const outfile = join(scratch(), 'bundle.cjs');
  const contents = `try { console.log(typeof require(${JSON.stringify(ENTRY)}).tracing()); } catch (error) { console.log(error.message); }`;
  await build({
    stdin: { contents, resolveDir: '/' },
    outfile,
    bundle: true,
    platform: 'node',
    external,
    logLevel: 'error',
  });
  return execFileSync(process.execPath, [outfile], { encoding: 'utf8', env: {} });
}

test('a bundler takes @opentelemetry/api along, and without it the error says what to install', async () => {
  expect(await runBundled([])).toBe('function\n');
  expect(await runBundled(['@opentelemetry/api'])).toBe(
    'tracing() of keyloom/otel needs the package @opentelemetry/api, which could not be loaded: run "npm install @opentelemetry/api".\n',
  );
});
