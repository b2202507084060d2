// Turns the compiler's declarations into the package's types.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ENTRY_POINTS } from './entry-points.js';

const RELATIVE_IMPORT = /(?:from |import ?\(?)["'](\.{1,2}\/[^"']+)\.js["']/g;
const COMMENT = /\/\*\*.*?\*\//gs;

/**
 * Copies the declarations that the entry points reach. They are marked as CommonJS, which both module systems can
 * import under every setting of TypeScript, so a class from `require` is the same type as the one from `import`.
 */
export function writePublicTypes(declarations, target) {
  const reached = new Set(ENTRY_POINTS.map(({ folder }) => join(folder, 'index.d.ts')));
  for (const file of reached) {
    const text = readFileSync(join(declarations, file), 'utf8');
    for (const [, path] of text.replace(COMMENT, '').matchAll(RELATIVE_IMPORT)) {
      reached.add(join(dirname(file), `${path}.d.ts`));
    }
    mkdirSync(join(target, dirname(file)), { recursive: true });
    writeFileSync(join(target, file), text);
  }
  writeFileSync(join(target, 'package.json'), '{ "type": "commonjs" }\n');
  for (const { folder } of ENTRY_POINTS) {
    writeFileSync(join(target, folder, 'index.d.mts'), "export * from './index.js';\n");
  }
}
