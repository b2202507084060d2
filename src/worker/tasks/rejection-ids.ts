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
 * Gives ids to the dead letters of one try at a sink's batch. A batch that is tried again, here or by another worker,
 * rejects its records again, so a record must get the same id in every try. Numbering them is not enough: entry numbers
 * are reused after a restore or a start from a savepoint, and another try may reject other records. An id therefore has
 * a digest of the job's instance, the batch's first frame and the record, and a counter that tells equal records apart.
 */
export class RejectionIds {
  /** How many ids have been given out. */
  count = 0;
  private firstFrame: Buffer | undefined;
  private batchDigest: string | undefined;
  /** How often each digest has occurred in this try. */
  private readonly repeats = new Map<string, number>();
  /** The ids that a worker of format 1 gave to dead letters of this batch, by digest. */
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
   * Looks for dead letters that a worker of format 1 stored for this batch, so that they keep their ids. Such a worker
   * numbers them 1, 2, 3 and so on. Dead letters older than `enteredAt`, when the batch's records entered the job,
   * belong to another batch with the same entry number.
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

  /**
   * Returns the id for a rejected value, which must be storable, and the key that chooses the dead letter's key group.
   * A batch's dead letters share that key, which keeps them in order.
   */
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
