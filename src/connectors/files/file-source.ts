import { resolve } from 'node:path';
import { counted } from '../../describe.js';
import { SetupError } from '../../errors.js';
import { isS3Address } from '../../s3/client.js';
import type { Source, SourceContext } from '../source.js';
import { checkAddress } from './address.js';
import { FollowingReader } from './read/following-reader.js';
import { type Listing, listFiles } from './read/listing.js';
import { LocalFile } from './read/local-file.js';
import type { FilePosition } from './read/position.js';
import { liveNameOf, neighboursOf } from './read/rotation.js';
import { listObjects, openObject } from './read/s3-files.js';
import { checkUnchanged, wholeFileReader } from './read/whole-file-reader.js';
import {
  type ColumnType,
  type CsvRow,
  type FileSourceOptions,
  formatByExtension,
  formatOf,
  type ReadSettings,
  readSettings,
} from './source-options.js';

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
  const inputs = given.map((each) => new Input(checkAddress(each, 'The path of fileSource'), settings));
  const files = async (context: SourceContext): Promise<string[]> =>
    (await Promise.all(inputs.map((input) => input.files(context)))).flat();
  const opener = (split: string) => () => (isS3Address(split) ? openObject(split, settings.s3) : LocalFile.open(split));
  const remote = inputs.some((input) => input.remote);

  const source: Source<T, FilePosition> = {
    bounded: !settings.follow,
    discoverEvery: settings.follow ? (remote ? DISCOVER_OBJECTS_MS : DISCOVER_FILES_MS) : undefined,
    async splits(context) {
      const names = await Promise.all(inputs.map((input) => input.splits(context)));
      const splits = [...new Set(names.flat())].sort();
      for (const split of splits) formatOf(split, settings);
      return splits;
    },
    open(split, position, context) {
      const reading = { split, settings, context };
      if (isS3Address(split) || !settings.follow) return wholeFileReader(opener(split), position, reading);
      return new FollowingReader(reading, position ?? {}, async () => new Set(await files(context))).start();
    },
    checkFinished: (split, position, context) => checkUnchanged(opener(split), position, { split, settings, context }),
  };
  return source;
}

/** One path of a source. */
class Input {
  readonly remote: boolean;
  private readonly absolute: string;
  /** Once it has been found, a followed path may be absent for a while. */
  private found = false;
  private warned = false;

  constructor(
    private readonly address: string,
    private readonly settings: ReadSettings<unknown>,
  ) {
    this.remote = isS3Address(address);
    this.absolute = this.remote ? address : resolve(address);
  }

  async files(context: SourceContext): Promise<string[]> {
    return (await this.list(context)).files;
  }

  async splits(context: SourceContext): Promise<string[]> {
    const { kind, files } = await this.list(context);
    const { follow } = this.settings;
    if (kind === 'missing') {
      // Between the two steps of a rotation, only the rotated files are there.
      const rotating = follow && (await neighboursOf(files[0]!, undefined)).length > 0;
      if (rotating) return files;
      if (follow && this.found) return [];
      throw new SetupError(`The source '${context.id}' cannot read ${this.address}: there is no such file or folder.`);
    }
    if (files.length === 0 && !follow) {
      const fault =
        kind === 'glob'
          ? 'no file matches it'
          : this.remote
            ? 'there is no such object or folder'
            : 'it holds no files';
      throw new SetupError(`The source '${context.id}' cannot read ${this.address}: ${fault}.`);
    }
    if (files.length === 0 && !this.found)
      context.log.info(`The source '${context.id}' is waiting for files in ${this.address}.`);
    this.found = true;
    // A log and its rotated files are one split, or each rotation would bring the same lines again under a new name.
    return follow && !this.remote && kind !== 'file' ? files.map(liveNameOf) : files;
  }

  private async list(context: SourceContext): Promise<Listing> {
    const { s3, format, parse } = this.settings;
    const listing = await (this.remote ? listObjects(this.absolute, s3, !this.found) : listFiles(this.absolute));
    if (listing.kind !== 'folder' || format || parse) return listing;
    // A README among data files is not data.
    const data = listing.files.filter(formatByExtension);
    const other = listing.files.filter((file) => !formatByExtension(file));
    if (data.length === 0 || other.length === 0) return listing;
    if (!this.warned) {
      context.log.warn(
        `The source '${context.id}' skips ${counted(other.length, 'file')} of unknown format, such as ${other[0]}; set format to read all files.`,
      );
    }
    this.warned = true;
    return { kind: 'folder', files: data };
  }
}
