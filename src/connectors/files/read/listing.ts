import { readdir, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, relative, sep } from 'node:path';
import picomatch from 'picomatch';
import { SetupError } from '../../../base/errors.js';
import { codeOf, explainedFsError, ifMissing } from '../fs-errors.js';

/** What an address stands for. Files have absolute names that do not depend on how the address was spelt. */
export interface Listing {
  kind: 'file' | 'folder' | 'glob' | 'missing';
  files: string[];
  /** For a folder or a glob: what the names of all its files start with. */
  root?: string;
  /** For objects: their ETags. */
  tags?: ReadonlyMap<string, string | undefined>;
}

/** By custom, these hold bookkeeping or are still being written. */
export function isHidden(name: string): boolean {
  return /^[._]|^~\$|\.(?:tmp|part|crdownload)$/i.test(name);
}

/** The file at an absolute path, or the files in that folder, or else those that match it as a glob. */
export async function listFiles(path: string): Promise<Listing> {
  try {
    // Whatever exists is taken literally, so that brackets in the name of a folder or a file need no escape.
    let base = path;
    while (base !== dirname(base) && !(await stat(base).catch(ifMissing))) base = dirname(base);
    const found = await stat(base);
    // The file's own link is not resolved: it may point at another file tomorrow.
    if (found.isFile()) return { kind: 'file', files: [join(await realpath(dirname(path)), basename(path))] };
    if (!found.isDirectory()) {
      throw new SetupError(
        `${path} is a pipe or a device, which cannot be read again after a crash: save it to a file.`,
      );
    }
    const root = await realpath(base);
    const pattern = relative(base, path).split(sep).join('/');
    if (pattern === '')
      return { kind: 'folder', root: join(root, sep), files: await walk(root, '', Infinity, isHidden, () => true) };
    if (!/[*?[{]/.test(pattern)) return { kind: 'missing', files: [join(root, pattern)] };
    const depth = pattern.includes('**') ? Infinity : pattern.split('/').length;
    const skips = (name: string): boolean => name.startsWith('.') && !/(?:^|\/)\./.test(pattern);
    return { kind: 'glob', root: join(root, sep), files: await walk(root, '', depth, skips, picomatch(pattern)) };
  } catch (error) {
    throw explainedFsError(error, `${(error as { path?: string }).path ?? path} cannot be read`);
  }
}

/** Links to files count; links to folders are not followed, so that no loop or second name arises. */
async function walk(
  root: string,
  prefix: string,
  depth: number,
  skips: (name: string) => boolean,
  matches: (path: string) => boolean,
): Promise<string[]> {
  const files: string[] = [];
  const entries = await readdir(join(root, prefix), { withFileTypes: true }).catch((error) =>
    codeOf(error) === 'EACCES' && basename(prefix) === 'lost+found' ? undefined : ifMissing(error),
  );
  for (const entry of entries ?? []) {
    if (skips(entry.name)) continue;
    const name = prefix + entry.name;
    const path = join(root, name);
    if (entry.isDirectory()) {
      for (const file of depth > 1 ? await walk(root, `${name}/`, depth - 1, skips, matches) : []) files.push(file);
    } else if (matches(name) && (entry.isFile() || (await stat(path).catch(ifMissing))?.isFile())) files.push(path);
  }
  return files;
}
