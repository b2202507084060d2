import { readdir, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, relative, sep } from 'node:path';
import picomatch from 'picomatch';
import { SetupError } from '../../../../base/errors.js';
import { codeOf, explainedFsError, ifMissing } from '../../fs-errors.js';

/** The files at an address. Their names are absolute, and do not depend on how the address was spelt. */
export interface Listing {
  kind: 'file' | 'folder' | 'glob' | 'missing';
  files: string[];
  /** For a folder or a glob: the common prefix of all its file names. */
  root?: string;
  /** For S3 objects: their ETags, by address. */
  tags?: ReadonlyMap<string, string | undefined>;
}

/** Whether the name is, by convention, that of a metadata file or of a file that is still being written. */
export function isHidden(name: string): boolean {
  return /^[._]|^~\$|\.(?:tmp|part|crdownload)$/i.test(name);
}

/** Lists the file at an absolute path, or the files in that folder, or else the files that match the path as a glob. */
export async function listFiles(path: string): Promise<Listing> {
  try {
    // The part of the path that exists is taken literally, so that brackets in a name need no escaping.
    let base = path;
    while (base !== dirname(base) && !(await stat(base).catch(ifMissing))) base = dirname(base);
    const found = await stat(base);
    // If the file itself is a symbolic link, it is not resolved, since it may point at another file later.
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

/** Lists files recursively. Links to files count. Links to folders are not followed, to avoid loops and duplicates. */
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
