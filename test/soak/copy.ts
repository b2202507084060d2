import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';
import { SMALL_LIMITS } from './cache/limits.js';
import type { Mutation } from './mutations.js';
import type { WorkloadName } from './workload.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const COPIED = ['package.json', 'tsconfig.json', 'src', 'test/soak', 'test/support', 'test/flink/support/random.ts'];

/** A bundled module still finds the files that lie beside its source, such as the Lua scripts. */
const ownUrls: Plugin = {
  name: 'own-urls',
  setup(bundler) {
    bundler.onLoad({ filter: /soak-\w+\/(src|test)\/.*\.ts$/ }, ({ path }) => ({
      contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', JSON.stringify(pathToFileURL(path).href)),
      loader: 'ts',
    }));
  },
};

/**
 * The files under `source` that declare these constants, each with its text once they have the new values. Constants
 * are found by name, so they may move. Throws unless each is declared exactly once.
 */
export function withConstants(source: string, constants: Record<string, number>): Map<string, string> {
  const names = readdirSync(source, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.ts'));
  const texts = new Map(names.map((name) => [name, readFileSync(join(source, name), 'utf8')]));
  const changed = new Map<string, string>();
  for (const [constant, value] of Object.entries(constants)) {
    const declaration = new RegExp(`^((?:export )?const ${constant}(?:: number)? = ).*;$`, 'm');
    const found = names.filter((name) => declaration.test(texts.get(name)!));
    if (found.length !== 1)
      throw new Error(`src declares ${constant} ${found.length} times: update test/soak/cache/limits.ts.`);
    const name = found[0]!;
    changed.set(
      name,
      (changed.get(name) ?? texts.get(name)!).replace(declaration, (_, start) => `${start}${value};`),
    );
  }
  return changed;
}

/**
 * Copies the product and the suite to a folder that lasts as long as this process, and returns the address of its
 * driver. Edits to the sources do not reach a run that is under way, and a mutation never touches them. The programs
 * are bundled because loading modules one by one would be most of what it costs to kill a worker.
 */
export async function buildCopy(workload: WorkloadName, mutation?: Mutation): Promise<string> {
  // Inside the clone, so that its packages are found.
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  const copy = mkdtempSync(join(ROOT, '.cache', 'soak-'));
  process.once('exit', () => rmSync(copy, { recursive: true, force: true }));
  for (const path of COPIED) cpSync(join(ROOT, path), join(copy, path), { recursive: true });
  if (workload === 'cache')
    for (const [name, text] of withConstants(join(copy, 'src'), SMALL_LIMITS))
      writeFileSync(join(copy, 'src', name), text);
  for (const { file, text, becomes } of mutation?.edits ?? []) {
    const path = join(copy, file);
    const parts = readFileSync(path, 'utf8').split(text);
    if (parts.length !== 2) throw new Error(`${file} has "${text}" ${parts.length - 1} times: update mutations.ts.`);
    writeFileSync(path, parts.join(becomes));
  }
  const outdir = join(copy, 'test/soak');
  await build({
    entryPoints: { driver: join(outdir, 'run.ts'), worker: join(outdir, 'worker.ts') },
    outdir,
    bundle: true,
    platform: 'node',
    format: 'esm',
    alias: { keyloom: join(copy, 'src/index.ts') },
    external: ['fauxqs', 'msgpackr'],
    banner: {
      js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);",
    },
    plugins: [ownUrls],
    logLevel: 'error',
  });
  return pathToFileURL(join(outdir, 'driver.js')).href;
}
