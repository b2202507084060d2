// Lets Keyloom's CommonJS dependencies load in a bundle whose format is ESM. The build makes this module the first
// import of each entry point, so it runs before any of them.
//
// esbuild replaces each `require` that it cannot resolve, such as ioredis's `require('net')`, with a stub. The stub
// calls the real `require` if one is in scope, and throws otherwise, as it does in an ES module. Only in that case does
// this module define a global `require`. It changes nothing outside a bundle, where the name is undefined, nor in a
// bundle that has a working `require`.
if (typeof require === 'function' && !canRequire()) {
  const { createRequire } = process.getBuiltinModule('node:module');
  // `import.meta.url` is missing if the user's bundle was made from the package's CommonJS files.
  globalThis.require = createRequire(import.meta.url ?? process.execPath);
}

function canRequire(): boolean {
  try {
    require('node:module');
    return true;
  } catch {
    return false;
  }
}
