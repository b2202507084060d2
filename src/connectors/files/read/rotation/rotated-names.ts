import { basename, dirname, extname, join } from 'node:path';

const SUFFIX = /^(.+?)[._-](?:\d[\dT._-]*|old)(?:\.gz)?$/;
const DATE = /^[._-]\d{4}-?\d\d-?\d\d[\dT._-]*$/;
const DATED = /^(.+?)[._-]\d{4}-?\d\d-?\d\d[\dT._-]*(\.[^.]+)$/;
/** Names such as `app.1.log`, `app1.log` and `app.log.bak`. Each pattern captures the two halves of the live name. */
const NUMBERED = [
  /^(.+)[._-](?:\d{1,7}|old|bak|prev|previous)(\.[a-z]+)$/i,
  /^(.*\D)\d{1,3}(\.[a-z]+)$/i,
  /^(.+)\.(?:bak|prev|previous)()$/i,
];

const withoutGz = (name: string): string => name.replace(/\.gz$/, '');

/** The common prefix of the names of all rotated files of `live`. */
export const stemOf = (live: string): string => live.slice(0, live.length - extname(live).length);

/** `app.log` for `app.log.1`, `app.log.2.gz` or `app.log-20250131`; otherwise the path as it is. */
export function liveNameOf(path: string): string {
  const live = /^(.+\.[a-z]+)[._-](?:\d[\dT._-]*|old)(?:\.gz)?$/i.exec(basename(path))?.[1];
  return live ? join(dirname(path), live) : path;
}

/** Whether `name` is one that log rotation gives to files of `live`, and that is unlikely to have another origin. */
export function isRotatedName(name: string, live: string): boolean {
  if (name.startsWith(live) && SUFFIX.exec(`x${name.slice(live.length)}`)?.[1] === 'x') return true;
  const [stem, extension, plain] = [stemOf(live), extname(live), withoutGz(name)];
  const fits = plain.startsWith(stem) && plain.endsWith(extension);
  return fits && DATE.test(plain.slice(stem.length, plain.length - extension.length));
}

/**
 * The names of the logs that `path` could be a rotated file of: `syslog` for `syslog.1`, `app.log` for
 * `app-2025-01-31.log`.
 */
export function logsRotatedTo(path: string): string[] {
  const name = basename(path);
  const [, stem, extension] = DATED.exec(withoutGz(name)) ?? [];
  // A name can hold several numbers, and the rotation suffix may start at any of them.
  const prefixes = Array.from(name.matchAll(/[._-](?:\d|old)/g), ({ index }) => name.slice(0, index));
  return [...prefixes, ...(stem ? [stem + extension] : [])]
    .filter((live) => live !== '' && isRotatedName(name, live))
    .map((live) => join(dirname(path), live));
}

/** `app.log` for `app.1.log`, `app1.log` or `app.log.bak`, each of which may be a rotated file or a separate log. */
export function unnumbered(path: string): string | undefined {
  const name = withoutGz(basename(path));
  for (const pattern of NUMBERED) {
    const [, stem, extension] = pattern.exec(name) ?? [];
    if (stem) return join(dirname(path), stem + extension);
  }
  return undefined;
}
