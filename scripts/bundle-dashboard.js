// Bundles the dashboard with its libraries, for the build and for a worker that runs from source.
import { readdir, readFile } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const page = fileURLToPath(new URL('../src/http/dashboard', import.meta.url));

/** The text of the dashboard's files, by name. */
export async function bundleDashboard() {
  const { outputFiles, metafile } = await build({
    absWorkingDir: page,
    entryPoints: [{ in: 'main.tsx', out: 'dashboard' }, 'index.html', 'icon.svg'],
    loader: { '.html': 'copy', '.svg': 'copy' },
    outdir: 'out',
    write: false,
    metafile: true,
    bundle: true,
    minify: true,
    format: 'esm',
    target: ['chrome123', 'firefox120', 'safari17.5'],
    legalComments: 'none',
    banner: { js: '/*! The licences of the libraries in this file are in licenses.txt. */' },
    logLevel: 'silent',
  });
  const files = Object.fromEntries(outputFiles.map(({ path, text }) => [basename(path), text]));
  return { ...files, 'licenses.txt': await licensesOf(Object.keys(metafile.inputs)) };
}

/**
 * The licence of each package that an input comes from, and of its dependencies, whose code the package may contain.
 */
async function licensesOf(inputs) {
  const folders = new Set(inputs.flatMap((input) => input.match(/^.*node_modules\/(@[^/]+\/)?[^/]+/)?.[0] ?? []));
  const notices = [];
  for (const relative of folders) {
    const folder = resolve(page, relative);
    const { name, version, dependencies = {} } = JSON.parse(await readFile(join(folder, 'package.json'), 'utf8'));
    for (const dependency of Object.keys(dependencies)) folders.add(relative.slice(0, -name.length) + dependency);
    const license = (await readdir(folder)).find((file) => /^licen[cs]e/i.test(file));
    if (!license) throw new Error(`The package ${name} is bundled into the dashboard, but has no licence file.`);
    notices.push(`${name} ${version}\n\n${(await readFile(join(folder, license), 'utf8')).trim()}\n`);
  }
  return ["Keyloom's dashboard contains these libraries.\n", ...notices.sort()].join(`\n${'-'.repeat(80)}\n`);
}
