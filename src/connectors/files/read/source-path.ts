import { resolve } from 'node:path';
import { counted } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import { isS3Address } from '../../../storage/s3/client.js';
import type { SourceContext } from '../../../streams/source.js';
import { formatByExtension, type ReadSettings } from '../source-options.js';
import { listRotatedFiles } from './rotation/list-rotated.js';
import { LogSplits } from './rotation/log-splits.js';
import { type Listing, listFiles } from './storage/listing.js';
import type { S3Files } from './storage/s3-files.js';

/** One of the paths given to a source: a file, a folder or a glob, local or in S3. */
export class SourcePath {
  readonly remote: boolean;
  /** The file that the path names, if it names exactly one, as of the last listing. */
  named: string | undefined;
  /** The ETags of the path's S3 objects, as of the last listing. */
  tags: Listing['tags'];
  private readonly absolute: string;
  private readonly logSplits = new LogSplits();
  /** Whether the path has ever been found. After that, a followed path may be missing without an error. */
  private found = false;
  private warned = false;

  constructor(
    private readonly address: string,
    private readonly settings: ReadSettings<unknown>,
    private readonly objects: S3Files,
  ) {
    this.remote = isS3Address(address);
    this.absolute = this.remote ? address : resolve(address);
  }

  async files(context: SourceContext): Promise<string[]> {
    return (await this.list(context)).files;
  }

  async splits(context: SourceContext): Promise<string[]> {
    const { kind, files, root, tags } = await this.list(context);
    const { settings } = this;
    const { follow } = settings;
    const { known = new Set<string>() } = context;
    this.tags = tags;
    this.named = kind === 'file' || kind === 'missing' ? files[0] : undefined;
    if (kind === 'missing') {
      // A known split stays listed. Its position decides whether the missing file is an error.
      if (known.has(files[0]!)) return files;
      // In the middle of a rotation, after the rename and before the new file is created, only rotated files exist.
      const rotating = follow && (await listRotatedFiles(files[0]!)).some(({ path }) => path !== `${files[0]}.gz`);
      if (rotating) return files;
      if (follow && this.found) return [];
      throw new SetupError(`The source '${context.id}' cannot read ${this.address}: there is no such file or folder.`);
    }
    if (files.length === 0 && !follow) {
      // The job may already have read every file that was here. If not, the reader of an unfinished split reports it.
      if ([...known].some((split) => split === this.absolute || split.startsWith(root!))) return [];
      const problem =
        kind === 'glob'
          ? 'no file matches it'
          : this.remote
            ? 'there is no such object or folder'
            : 'it holds no files';
      throw new SetupError(`The source '${context.id}' cannot read ${this.address}: ${problem}.`);
    }
    if (files.length === 0 && !this.found)
      context.log.info(`The source '${context.id}' is waiting for files in ${this.address}.`);
    this.found = true;
    return follow && !this.remote && kind !== 'file'
      ? this.logSplits.splitsOf(files, known, { settings, context })
      : files;
  }

  private async list(context: SourceContext): Promise<Listing> {
    const { format, parse } = this.settings;
    const listing = await (this.remote ? this.objects.list(this.absolute, !this.found) : listFiles(this.absolute));
    if (listing.kind !== 'folder' || format || parse) return listing;
    // If a folder has files with a data extension, skip the others, such as a README.
    const data = listing.files.filter(formatByExtension);
    const other = listing.files.filter((file) => !formatByExtension(file));
    if (data.length === 0 || other.length === 0) return listing;
    if (!this.warned) {
      context.log.warn(
        `The source '${context.id}' skips ${counted(other.length, 'file')} of unknown format, such as ${other[0]}; set format to read all files.`,
      );
    }
    this.warned = true;
    return { ...listing, files: data };
  }
}
