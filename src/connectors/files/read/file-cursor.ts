import { SetupError } from '../../../base/errors.js';
import type { SourceContext, SplitLag } from '../../../streams/source.js';
import { formatOf, type ReadSettings } from '../source-options.js';
import { Batch } from './batch.js';
import { Charset } from './charset.js';
import { decoderFor, detectDecoder, SAMPLE_BYTES } from './choose-decoder.js';
import type { Decoder, Decoding, FileLayout } from './decoder.js';
import { HEAD_BYTES, markOf, startsWithMark, TAIL_BYTES } from './fingerprint.js';
import { CHUNK_BYTES, type StoredFile } from './stored-file.js';
import { openText, type TextStream } from './text-stream.js';
import { TextWindow } from './text-window.js';

/** A place between two records of one file. This is a stored format. */
export interface Bookmark {
  /** Bytes consumed, after decompression and any change of encoding. */
  offset: number;
  line: number;
  /** Marks of the first and the last bytes consumed. They tell this file from any other, whatever its name. */
  head: string;
  tail: string;
  skipping?: true;
  layout?: FileLayout;
}

/** What it takes to read the files of one split. */
export interface Reading<T> {
  /** The name of the split, whose extension also goes for its rotated files. */
  split: string;
  settings: ReadSettings<T>;
  context: SourceContext;
}

/** Reads the records of one file, from its start or from a bookmark. */
export class FileCursor<T> {
  private readonly window: TextWindow;
  private readonly decoding: Decoding<T>;
  private decoder: Decoder<T> | undefined;
  /** The first bytes of the file, as far as they have been read. */
  start: Buffer = Buffer.alloc(0);
  /** Whether the window holds no whole record. */
  /** The mark of the file's start, once that no longer grows. */
  private wholeHead: string | undefined;
  private starved = true;
  /** Whether the last read found nothing more in the file. */
  drained = false;

  private constructor(
    private readonly name: string,
    private readonly stream: TextStream,
    private readonly reading: Reading<T>,
  ) {
    const { settings, context, split } = reading;
    let warned = false;
    const charset = new Charset(stream.encoding, () => {
      if (!warned)
        context.log.warn(`${name} is not UTF-8 and is read as Windows-1252; the encoding option overrides that.`);
      warned = true;
    });
    this.window = new TextWindow(charset, settings.maxLineBytes);
    this.decoding = { file: name, format: formatOf(split, settings), settings, context };
  }

  static async atStart<T>(file: StoredFile, reading: Reading<T>, growing: boolean): Promise<FileCursor<T>> {
    return new FileCursor(file.name, await openText(file, reading.settings.encoding, growing), reading);
  }

  /** `undefined` if this is not the file that the bookmark was made in. */
  static async at<T>(
    file: StoredFile,
    bookmark: Bookmark,
    reading: Reading<T>,
    growing: boolean,
  ): Promise<FileCursor<T> | undefined> {
    const cursor = await FileCursor.atStart(file, reading, growing);
    let found = false;
    try {
      found = await cursor.moveTo(bookmark);
      return found ? cursor : undefined;
    } finally {
      if (!found) cursor.close();
    }
  }

  get compressed(): boolean {
    return this.stream.compressed;
  }

  get offset(): number {
    return this.window.offset;
  }

  get bookmark(): Bookmark {
    const { offset, line, tail, skipping } = this.window;
    const head = this.wholeHead ?? markOf(this.start.subarray(0, offset));
    if (Math.min(offset, this.start.length) >= HEAD_BYTES) this.wholeHead = head;
    const bookmark: Bookmark = { offset, line, head, tail: markOf(tail) };
    if (skipping) bookmark.skipping = true;
    if (this.decoder) bookmark.layout = this.decoder.layout;
    return bookmark;
  }

  lag(): Promise<SplitLag> {
    return this.stream.lagAt(this.offset);
  }

  /** The first bytes of the file, as many as a mark covers. */
  async firstBytes(): Promise<Buffer> {
    while (this.start.length < HEAD_BYTES && (await this.fill()));
    return this.start;
  }

  /** Whether any bytes follow the cursor. */
  async hasMore(): Promise<boolean> {
    return this.window.unread > 0 || this.fill();
  }

  /** With `final`, the file will not grow, so a last line counts even without a line break. */
  async read(final: boolean): Promise<Batch<T>> {
    const { window } = this;
    const batch = new Batch<T>(this.name);
    let more = !this.starved || (await this.fill());
    while (!this.decoder && more && window.unread < SAMPLE_BYTES) more = await this.fill();
    window.ended = final && !more;
    const first = !this.decoder;
    this.decoder ??= detectDecoder(window, this.decoding);
    this.decoder?.decode(window, batch);
    this.starved = !batch.full;
    this.drained = !more && this.starved;
    const ambiguity = first && batch.ambiguity;
    // The rest of the file is bound to be written the same way, so stop before half of it becomes dead letters.
    if (ambiguity) throw new SetupError(`${ambiguity.place}: ${(ambiguity.error as Error).message}`);
    return batch;
  }

  close(): void {
    this.stream.close();
  }

  private async fill(): Promise<boolean> {
    const chunks: Buffer[] = [];
    // Growing with what is pending keeps the cost of a long record linear.
    const wanted = Math.max(CHUNK_BYTES / 2, Math.min(this.window.unread, 16 * CHUNK_BYTES));
    for (let size = 0; size < wanted; ) {
      const chunk = await this.stream.next();
      if (!chunk) break;
      chunks.push(chunk);
      size += chunk.length;
      if (this.start.length < HEAD_BYTES) {
        this.start = Buffer.concat([this.start, chunk.subarray(0, HEAD_BYTES - this.start.length)]);
      }
    }
    if (chunks.length === 0) return false;
    this.window.append(chunks);
    this.starved = false;
    return true;
  }

  private async moveTo({ offset, line, head, tail, skipping, layout }: Bookmark): Promise<boolean> {
    const { window, stream } = this;
    if (!startsWithMark(await this.firstBytes(), head)) return false;
    const from = offset - TAIL_BYTES;
    if (stream.seek && from > window.unread) {
      stream.seek(from);
      window.resume(Buffer.alloc(0), 0, from);
    }
    while (window.offset + window.unread < offset) {
      this.reading.context.signal.throwIfAborted();
      window.cursor += window.unread;
      if (!(await this.fill())) return false;
    }
    window.resume(window.bytes, window.cursor + offset - window.offset, offset);
    if (markOf(window.tail) !== tail) return false;
    window.line = line;
    window.skipping = skipping ?? false;
    if (layout && offset > 0) this.decoder = decoderFor(layout, this.decoding);
    return true;
  }
}
