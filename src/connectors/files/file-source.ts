import { stat } from 'node:fs/promises';
import { SetupError } from '../../base/errors.js';
import { isS3Address } from '../../storage/s3/client.js';
import type { Source } from '../../streams/source.js';
import { checkAddress } from './address.js';
import { ifMissing } from './fs-errors.js';
import { FollowingReader } from './read/following-reader.js';
import { Input } from './read/input.js';
import { LocalFile } from './read/local-file.js';
import type { FilePosition } from './read/position.js';
import { isSameTag, S3Files } from './read/s3-files.js';
import { checkUnchanged, wholeFileReader } from './read/whole-file-reader.js';
import { type ColumnType, type CsvRow, type FileSourceOptions, formatOf, readSettings } from './source-options.js';

/** One or more files, folders, globs or `s3://` addresses. */
type Paths = string | URL | readonly (string | URL)[];

const DISCOVER_FILES_MS = 1000;
/** Listing a bucket costs money. */
const DISCOVER_OBJECTS_MS = 10_000;

/**
 * Reads CSV or TSV files with declared columns, from which the type of a row follows.
 * `path` is a file, a folder, a glob or an `s3://` address of any of these, or a list of such paths.
 */
export function fileSource<const Columns extends Record<string, ColumnType>>(
  path: Paths,
  options: Omit<FileSourceOptions, 'columns' | 'parse'> & { columns: Columns },
): Source<CsvRow<Columns>>;
/**
 * Reads the lines of text files, plain or gzipped.
 * `path` is a file, a folder, a glob or an `s3://` address of any of these, or a list of such paths.
 */
export function fileSource(
  path: Paths,
  options: FileSourceOptions & { format: 'text'; parse?: undefined },
): Source<string>;
/**
 * Reads JSON Lines, JSON arrays, CSV, TSV or text, plain or gzipped, going by each file's extension.
 * `path` is a file, a folder, a glob or an `s3://` address of any of these, or a list of such paths.
 * What cannot be decoded becomes a dead letter with its file and line.
 *
 * Records are `unknown` unless `parse` makes them or you name their type, which is not checked: `fileSource<Order>(path)`.
 */
export function fileSource<T = unknown>(path: Paths, options?: FileSourceOptions<T>): Source<T>;
export function fileSource<T>(path: Paths, options: FileSourceOptions<T> = {}): Source<T> {
  const settings = readSettings(options);
  const given: readonly (string | URL)[] = Array.isArray(path) ? path : [path];
  if (given.length === 0) throw new SetupError('The list of paths of fileSource is empty.');
  const objects = new S3Files(settings.s3);
  const inputs = given.map((each) => new Input(checkAddress(each, 'The path of fileSource'), settings, objects));
  const opener = (split: string) => () => (isS3Address(split) ? objects.open(split) : LocalFile.open(split));
  const remote = inputs.some((input) => input.remote);
  const isFollowed = (split: string): boolean => settings.follow === true && !isS3Address(split);
  const isNamed = (split: string): boolean => inputs.some(({ named }) => named === split);
  let warnedOfFinished = false;
  let foundNothing = false;

  const source: Source<T, FilePosition> = {
    bounded: !settings.follow,
    discoverEvery: settings.follow ? (remote ? DISCOVER_OBJECTS_MS : DISCOVER_FILES_MS) : undefined,
    async splits(context) {
      const names = await Promise.all(inputs.map((input) => input.splits(context)));
      const splits = [...new Set(names.flat())].sort();
      for (const split of splits) formatOf(split, settings);
      foundNothing = splits.length === 0;
      return splits;
    },
    open(split, position, context) {
      const reading = { split, settings, context };
      if (!isFollowed(split)) return wholeFileReader(opener(split), position, reading);
      const covered = async (): Promise<Set<string>> =>
        new Set((await Promise.all(inputs.map((input) => input.files(context)))).flat());
      return FollowingReader.open(reading, position, { isNamed: isNamed(split), covered });
    },
    async checkFinished(split, position, context) {
      if (position.superseded) return;
      if (isFollowed(split)) {
        const fault = `The source '${context.id}' read ${split} to its end before it was set to follow`;
        if (isNamed(split))
          throw new SetupError(`${fault}, and cannot follow it now: take follow out, or start over with --fresh.`);
        if (!warnedOfFinished) context.log.warn(`${fault}, so only the files that have come since are followed.`);
        warnedOfFinished = true;
      }
      // The listing spares a request for each object.
      if (inputs.some((input) => isSameTag(input.tags?.get(split), position.stamp))) return;
      await checkUnchanged(opener(split), position, { split, settings, context });
    },
    async unlisted(split, { position, finished }) {
      if (isS3Address(split)) return !finished ? 'read' : (await objects.exists(split)) ? 'excluded' : 'deleted';
      // Only its reader can tell that nothing is left of a followed file, which it may still have open.
      if (!finished && !position?.gone) return 'read';
      // A volume may only have failed to mount, and what is forgotten now would be read again.
      if (finished && foundNothing) return 'read';
      if (await stat(split).catch(ifMissing)) return finished ? 'excluded' : 'read';
      return position?.bookmark && position.history ? 'missing' : 'deleted';
    },
  };
  return source;
}
