import { randomUUID } from 'node:crypto';
import { JsonWriter } from '../../../base/encoding/json-writer.js';
import type { LaneStore, StagedFile } from './destination.js';
import type { Encoder } from './encoders.js';
import { fileName } from './output-names.js';

const MAX_BUFFERED_BYTES = 4 * 1024 * 1024;
const MAX_OPEN_FILES = 256;

interface Draft {
  readonly file: StagedFile;
  readonly header: string;
  readonly begunAt: number;
  /** Lines that the store does not have yet. */
  buffer: JsonWriter;
  /** With the buffer. */
  bytes: number;
}

/** The files that one writer is filling: which one a line goes to, and when each is complete. */
export class LaneFiles {
  /** By folder, oldest first. */
  private readonly open = new Map<string, Draft>();
  private sealed: Draft[] = [];
  private bufferedBytes = 0;

  constructor(
    private readonly store: LaneStore,
    private readonly lane: string,
    private readonly maxFileBytes: number,
    /** How many files the lane has begun. */
    public count: number,
  ) {}

  /** Returns true when it is time to `flush`. */
  add(folder: string, line: JsonWriter, { header, extension }: Encoder): boolean {
    const bytes = line.end;
    let draft = this.open.get(folder);
    if (!draft || draft.header !== header || draft.bytes + bytes > this.maxFileBytes) {
      this.seal(folder);
      if (this.open.size >= MAX_OPEN_FILES) this.seal(this.open.keys().next().value!);
      const path = folder + fileName(this.lane, ++this.count, extension);
      const file = { id: randomUUID(), path, bytes: 0, pieces: 0 };
      const buffer = new JsonWriter();
      buffer.text(header);
      draft = { file, header, begunAt: performance.now(), buffer, bytes: buffer.end };
      this.open.set(folder, draft);
    }
    draft.buffer.append(line);
    draft.bytes += bytes;
    if (draft.bytes >= this.maxFileBytes) this.seal(folder);
    this.bufferedBytes += bytes;
    return this.bufferedBytes >= MAX_BUFFERED_BYTES;
  }

  async flush(): Promise<void> {
    for (const draft of [...this.sealed, ...this.open.values()]) {
      if (draft.buffer.end === 0) continue;
      await this.store.append(draft.file, draft.buffer.written);
      draft.buffer = new JsonWriter();
      draft.file.bytes = draft.bytes;
      draft.file.pieces++;
    }
    this.bufferedBytes = 0;
  }

  sealOlderThan(ageMs: number): void {
    const now = performance.now();
    for (const [folder, draft] of this.open) if (now - draft.begunAt >= ageMs) this.seal(folder);
  }

  /** The age of the oldest open file. */
  get oldestMs(): number | undefined {
    const oldest = this.open.values().next().value;
    return oldest && performance.now() - oldest.begunAt;
  }

  get openFiles(): StagedFile[] {
    return [...this.open.values()].map((draft) => draft.file);
  }

  get sealedFiles(): StagedFile[] {
    return this.sealed.map((draft) => draft.file);
  }

  forgetSealed(): void {
    this.sealed = [];
  }

  private seal(folder: string): void {
    const draft = this.open.get(folder);
    if (!draft) return;
    this.open.delete(folder);
    this.sealed.push(draft);
  }
}
