// Writes what `require('keyloom')` loads. The build runs this file with the folder that holds the compiled modules.
import { mkdir, writeFile } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { build } from 'esbuild';
import { ENTRY_POINTS } from './entry-points.js';

const dist = process.argv[2];
const target = join(dist, 'commonjs');

// Node's `require` gets the same ES modules as `import`, so a process has one copy of each class. They are re-exported
// by a file without an extension, since a loader such as tsx would compile a `.js` file into a second copy. A test
// runner that has its own `require`, as Jest does, cannot load ES modules, and gets a CommonJS bundle of them instead.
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
  // A bundler may in turn put this file into an ES module, which has no `__filename`.
  banner: {
    js: `'use strict';
const bundleUrl = typeof __filename === 'string' ? require('node:url').pathToFileURL(__filename).href : undefined;`,
  },
  define: { 'import.meta.url': 'bundleUrl' },
  supported: { 'dynamic-import': false },
  logOverride: { 'empty-import-meta': 'error' },
  logLevel: 'error',
});
