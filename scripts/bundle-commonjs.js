// Writes what `require('keyloom')` loads. The build runs this file with the folder that holds the compiled modules.
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join, posix, relative } from 'node:path';
import { build } from 'esbuild';
import { ENTRY_POINTS } from './entry-points.js';

const dist = process.argv[2];
const target = join(dist, 'commonjs');

// Node gets the very modules that `import` gets, so a process has one copy of each class. It gets them through a file
// without an extension, since tsx and its like would compile a `.js` file into a second copy. A test runner with a
// `require` of its own, as Jest has, can load no ES module, and gets the bundle.
const entryText = (name) => `'use strict';
if (!require.extensions?.['.js']) {
  module.exports = require('./bundle.cjs').${name}();
} else if (process.features.require_module) {
  module.exports = require('./esm/${name}');
} else {
  throw new Error(
    \`Keyloom needs a Node that can require ES modules, which 20.19, 22.12 and later do by default. This is \${process.version}.\`,
  );
}
`;

/** Lua scripts, threads and the dashboard are found from each module's own address, which the bundle must keep. */
const ownUrls = {
  name: 'own-urls',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, async ({ path }) => {
      const url = `new URL(${JSON.stringify(relative(target, path))}, require('node:url').pathToFileURL(__filename)).href`;
      return { contents: (await readFile(path, 'utf8')).replaceAll('import.meta.url', url) };
    });
  },
};

await mkdir(join(target, 'esm'), { recursive: true });
const loaders = [];
for (const { folder, name } of ENTRY_POINTS) {
  const module = posix.join(folder, 'index.js');
  await writeFile(join(target, `${name}.cjs`), entryText(name));
  await writeFile(join(target, 'esm', name), `export * from '../../${module}';\n`);
  loaders.push(`exports.${name} = () => require('./${module}');`);
}
await build({
  absWorkingDir: dist,
  stdin: { contents: loaders.join('\n'), resolveDir: dist },
  outfile: join(target, 'bundle.cjs'),
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'cjs',
  banner: { js: "'use strict';" },
  supported: { 'dynamic-import': false },
  plugins: [ownUrls],
  logOverride: { 'empty-import-meta': 'error' },
  logLevel: 'error',
});
