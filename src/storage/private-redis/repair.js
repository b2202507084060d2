// Repairs the append-only files in the working directory after a power cut or a disk fault. Redis itself repairs only a
// file that is truncated. If the newest file is damaged, it is cut off after its last complete command. If that does
// not help, Redis starts empty. Either way the original files are kept in the folder `damaged`, if the disk has room.
import {
  closeSync,
  cpSync,
  fstatSync,
  openSync,
  readFileSync,
  readSync,
  renameSync,
  rmSync,
  truncateSync,
} from 'node:fs';
import { join, resolve } from 'node:path';

const FOLDER = 'appendonlydir';
/** Holds the files as they were before the latest repair. */
const DAMAGED = 'damaged';
const WINDOW_BYTES = 1024 * 1024;
/** The longest line that gives a count or a length. */
const MAX_LINE_BYTES = 24;

/** What Redis and Valkey log about a damaged incremental file, base file or manifest, and about a missing file. */
const UNREADABLE = [
  /Bad file format reading|Unexpected end of file reading|truncated file is not the last/i,
  /Error reading the RDB|Short read or OOM loading|Wrong signature|Wrong RDB checksum|Internal error in RDB/i,
  /Guru Meditation: .*#rdb\.c/,
  /FATAL AOF MANIFEST|Invalid AOF manifest|empty AOF manifest/i,
  /append log file \S+ doesn't exist|Unable to obtain the AOF file .* No such file/i,
];
/** The files are intact, but this server is older than the one that wrote them. */
const TOO_NEW = /Can't handle RDB format version|Unknown command/i;

/**
 * Call this before each start: Redis may load a command that ends in zero bytes without any error.
 * @returns {string | undefined} What was done, worded to follow "The private Redis". `undefined` if nothing.
 */
export function repairZeroedEnd() {
  const path = newestLog();
  return path !== undefined && withFile(path, (file) => file.size > 0 && file.byteAt(file.size - 1) === 0)
    ? cutAtDamage(path)
    : undefined;
}

/**
 * @param {string} output The log of a server that failed to start.
 * @returns {string | undefined} What was done, or `undefined` if damaged files are not the reason.
 */
export function repairAfter(output) {
  if (!UNREADABLE.some((words) => words.test(output)) || TOO_NEW.test(output)) return undefined;
  const path = newestLog();
  const cut = path === undefined ? undefined : cutAtDamage(path);
  if (cut !== undefined) return cut;
  rmSync(DAMAGED, { recursive: true, force: true });
  renameSync(FOLDER, DAMAGED);
  return `could not read its files, and has started empty: jobs go back to their newest checkpoints, and any without one starts anew. The files are in ${resolve(DAMAGED)}`;
}

/** The file that Redis last appended to, which is the last one in the manifest. */
function newestLog() {
  try {
    const manifest = readFileSync(join(FOLDER, 'appendonly.aof.manifest'), 'utf8');
    const name = [...manifest.matchAll(/^file ([\w.]+) seq \d+ type i/gm)].at(-1)?.[1];
    return name !== undefined && withFile(join(FOLDER, name), () => true) ? join(FOLDER, name) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Truncates the file after its last complete command, which leaves an earlier state of the data. If the cut falls
 * within a script's writes, Redis discards all of those as it loads. Returns `undefined` if the file is intact.
 * @param {string} path
 */
function cutAtDamage(path) {
  const [intact, size] = withFile(path, (file) => [intactLength(file), file.size]);
  if (intact === size) return undefined;
  let kept = ` The files as they were are in ${resolve(DAMAGED)}`;
  try {
    rmSync(DAMAGED, { recursive: true, force: true });
    cpSync(FOLDER, DAMAGED, { recursive: true });
  } catch {
    // The disk may have no room for a copy.
    rmSync(DAMAGED, { recursive: true, force: true });
    kept = ' There was no room to keep a copy';
  }
  truncateSync(path, intact);
  return `has repaired its append-only file, whose last ${size - intact} bytes were damaged, as by a power cut: the last writes are lost, and a job that is now behind its newest checkpoint is restored from it.${kept}`;
}

/**
 * The offset at which the last complete command ends. In RESP a command is a line `*count`, and then for each argument
 * a line `$length` and a line with its bytes.
 * @param {FileBytes} file
 */
function intactLength(file) {
  let at = 0;
  const skipLineEnd = () => file.byteAt(at++) === 0x0d && file.byteAt(at++) === 0x0a;
  /** @param {string} mark */
  const numberAfter = (mark) => {
    let line = '';
    while (line.length < MAX_LINE_BYTES && file.byteAt(at) !== 0x0d)
      line += String.fromCharCode(file.byteAt(at++) ?? 0);
    return line[0] === mark && /^.\d+$/.test(line) && skipLineEnd() ? Number(line.slice(1)) : undefined;
  };
  for (;;) {
    const start = at;
    const words = numberAfter('*');
    if (!words) return start;
    for (let word = 0; word < words; word++) {
      const length = numberAfter('$');
      if (length === undefined) return start;
      at += length;
      if (!skipLineEnd()) return start;
    }
  }
}

/** @typedef {{ size: number, byteAt(at: number): number | undefined }} FileBytes */

/**
 * Reads a file of any size through a small window.
 * @template T
 * @param {string} path
 * @param {(file: FileBytes) => T} use
 */
function withFile(path, use) {
  const descriptor = openSync(path, 'r');
  const { size } = fstatSync(descriptor);
  const window = Buffer.alloc(WINDOW_BYTES);
  let [from, to] = [0, 0];
  /** @param {number} at */
  const byteAt = (at) => {
    if (at >= size) return undefined;
    if (at < from || at >= to) [from, to] = [at, at + readSync(descriptor, window, 0, WINDOW_BYTES, at)];
    return window[at - from];
  };
  try {
    return use({ size, byteAt });
  } finally {
    closeSync(descriptor);
  }
}
