// Makes the compiled library independent of where its files lie, so that users can bundle it into one file. The build
// runs this script with the folder that holds the compiled modules.
//
// In src, each file that the library needs besides its modules is found by one small module, from `import.meta.url`.
// This script replaces each of those modules with one that has the same exports and contains the files.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { bundleDashboard } from './bundle-dashboard.js';
import { ENTRY_POINTS } from './entry-points.js';

const dist = process.argv[2];
const src = fileURLToPath(new URL('../src', import.meta.url));
const read = (...path) => readFileSync(join(...path), 'utf8');

/**
 * A JavaScript literal in ASCII. A single other character would double the memory that V8 takes for a module's text.
 */
function literal(value) {
  const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, null, 2).replace(/[\u0080-\uffff]/g, escaped);
}

/** The text of each Lua file, by its path without the extension. */
function luaFiles() {
  const folder = join(src, 'storage', 'redis', 'lua');
  const paths = readdirSync(folder, { recursive: true }).filter((path) => path.endsWith('.lua'));
  return Object.fromEntries(paths.sort().map((path) => [path.slice(0, -4).replaceAll(sep, '/'), read(folder, path)]));
}

/** An expression for a `data:` URL that holds the program of a thread or process, with all that it imports. */
async function programUrl(path) {
  const { outputFiles, metafile } = await build({
    absWorkingDir: src,
    entryPoints: [path],
    write: false,
    metafile: true,
    bundle: true,
    platform: 'node',
    format: 'esm',
    minifyWhitespace: true,
    // Without a name, each frame of a stack trace would quote the whole URL.
    footer: { js: `//# sourceURL=keyloom/${path}` },
    logLevel: 'error',
  });
  const foreign = Object.keys(metafile.inputs).find((input) => input.includes('node_modules'));
  if (foreign) throw new Error(`${path} is inlined, so it must import no package, but it reaches ${foreign}.`);
  return `new URL('data:text/javascript,' + encodeURIComponent(${literal(outputFiles[0].text)}))`;
}

/** Throws if there is no such module, as after a move in src. */
function rewrite(path, change) {
  writeFileSync(join(dist, path), `${change(read(dist, path))}\n`);
}

const replacements = {
  'base/version.js': `export const version = () => ${literal(JSON.parse(read(src, '..', 'package.json')).version)};`,
  'storage/redis/lua-files.js': `const FILES = ${literal(luaFiles())};\nexport const luaFile = (name) => FILES[name];`,
  'storage/private-redis/supervisor-url.js': `export const SUPERVISOR_URL = ${await programUrl('storage/private-redis/supervisor.js')};`,
  'worker/membership/heartbeat-url.js': `export const HEARTBEAT_THREAD_URL = ${await programUrl('worker/membership/heartbeat-thread.js')};`,
  'http/dashboard-files.js': `export const dashboardFiles = async () => (${literal(await bundleDashboard())});`,
};
for (const [path, text] of Object.entries(replacements)) rewrite(path, () => text);

for (const { folder } of ENTRY_POINTS) {
  const first = posix.relative(folder, 'base/require-in-bundles.js').replace(/^(?!\.)/, './');
  rewrite(posix.join(folder, 'index.js'), (text) => `import '${first}';\n${text.trimEnd()}`);
}
