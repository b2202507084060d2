import { resolve } from 'node:path';
import { counted } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import { isS3Address } from '../../../storage/s3/client.js';
import type { SourceContext } from '../../../streams/source.js';
import { formatByExtension, type ReadSettings } from '../source-options.js';
import { type Listing, listFiles } from './listing.js';
import { LogNames } from './log-names.js';
import { neighboursOf } from './rotation.js';
import type { S3Files } from './s3-files.js';

/** One path of a source. */
export class Input {
  readonly remote: boolean;
  /** The file that it names, if it names just one, and the ETags of its objects; both as of the last listing. */
  named: string | undefined;
  tags: Listing['tags'];
  private readonly absolute: string;
  private readonly logNames = new LogNames();
  /** Once it has been found, a followed path may be absent for a while. */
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
      // Whether the job can do without a file that it has begun depends on its position.
      if (known.has(files[0]!)) return files;
      // Between the two steps of a rotation, only the rotated files are there.
      const rotating = follow && (await neighboursOf(files[0]!)).some(({ path }) => path !== `${files[0]}.gz`);
      if (rotating) return files;
      if (follow && this.found) return [];
      throw new SetupError(`The source '${context.id}' cannot read ${this.address}: there is no such file or folder.`);
    }
    if (files.length === 0 && !follow) {
      // The job may have read all that was here. If it has not, it says so.
      if ([...known].some((split) => split === this.absolute || split.startsWith(root!))) return [];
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
    return follow && !this.remote && kind !== 'file'
      ? this.logNames.splitsOf(files, known, { settings, context })
      : files;
  }

  private async list(context: SourceContext): Promise<Listing> {
    const { format, parse } = this.settings;
    const listing = await (this.remote ? this.objects.list(this.absolute, !this.found) : listFiles(this.absolute));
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
    return { ...listing, files: data };
  }
}
