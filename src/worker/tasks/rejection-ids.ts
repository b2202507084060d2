import { createHash } from 'node:crypto';
import { decode, encode } from '../../base/encoding/codec.js';
import type { StoredLetter } from '../../dispatcher/dead-letter.js';
import { keyGroupOf } from '../../dispatcher/key-group.js';
import { DEAD_LETTER_TABLE } from '../../state/tables.js';
import { fieldFetcher } from '../../storage/redis/reads.js';
import type { Shards } from '../../storage/redis/shards.js';

const DIGEST_CHARS = 16;
const MAX_LETTERS_PER_READ = 256;

/**
 * Names the dead letters of one try at a sink's batch. A batch that is tried again, here or by another worker, reports
 * them again, so an id must be the same in every try. Yet entry numbers are used again after a restore or a start from a
 * savepoint, and another try may reject other records. So an id has a digest of the job's instance, the batch's first
 * frame and the record, and a number that tells equal records apart.
 */
export class RejectionIds {
  /** How many it has given. */
  count = 0;
  private firstFrame: Buffer | undefined;
  private batchDigest: string | undefined;
  private readonly repeats = new Map<string, number>();
  /** The ids that an earlier release gave to letters of this batch, by digest. */
  private readonly numbered = new Map<string, string[]>();

  /** `batch` names the sink, the lane and the entry before the batch. */
  constructor(
    private readonly instance: string,
    private readonly batch: string,
  ) {}

  get hasBegun(): boolean {
    return this.firstFrame !== undefined;
  }

  begin(firstFrame: Buffer): void {
    this.firstFrame = firstFrame;
  }

  /**
   * A worker of format 1 simply numbers a batch's letters. If one has tried this batch, its letters keep their ids. Those
   * from before the batch's records entered the job belong to another batch with the same entry number.
   */
  async adoptNumbered(shards: Shards, session: string, enteredAt: number | undefined): Promise<void> {
    for (let next = 1, size = 1; ; next += size, size = Math.min(2 * size, MAX_LETTERS_PER_READ)) {
      const ids = Array.from({ length: size }, (_, at) => `${this.batch}-${next + at}`);
      const requests = ids.map((id) => ({ group: keyGroupOf(id, shards.map.keyGroups), fields: [id] }));
      const found = (await fieldFetcher(shards, session)(requests, DEAD_LETTER_TABLE))
        .flatMap(([bytes]) => (bytes ? [decode<StoredLetter>(bytes)] : []))
        .filter(({ at }) => at >= (enteredAt ?? 0));
      if (found.length === 0) return;
      for (const { id, value } of found) {
        const digest = this.digestOf(value);
        if (!this.numbered.has(digest)) this.numbered.set(digest, []);
        this.numbered.get(digest)!.push(id);
      }
    }
  }

  /** The id for a storable value, and the key that leads to its group. A batch's letters share one, which keeps their order. */
  next(value: unknown): { id: string; keptUnder: string } {
    const digest = this.digestOf(value);
    const repeats = this.repeats.get(digest) ?? 0;
    this.repeats.set(digest, repeats + 1);
    this.count++;
    const numbered = this.numbered.get(digest)?.[repeats];
    return { id: numbered ?? `${this.batch}-${digest}-${repeats + 1}`, keptUnder: numbered ?? this.batch };
  }

  private digestOf(value: unknown): string {
    this.batchDigest ??= digest(this.instance, this.firstFrame ?? '');
    return digest(this.batchDigest, encode(value));
  }
}

function digest(text: string, bytes: Buffer | string): string {
  return createHash('sha256').update(text).update(bytes).digest('hex').slice(0, DIGEST_CHARS);
}
