import { decode, encode } from '../../base/encoding/codec.js';
import { encodeWatermarks } from '../../dispatcher/frame.js';
import { inspect } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { Tick } from './decision-writer.js';
import type { Survey } from './survey.js';

type Watermarks = [operator: string, watermark: number][];

/** Remembers the watermark that each operator was last sent, and makes the ticks (mailbox frames) that advance it. */
export class Ticker {
  readonly sent = new Map<string, number>();
  /** Watermarks that an earlier coordinator's last tick brought to some shards only. */
  private unevenlySent: Watermarks = [];

  /**
   * Reads what earlier coordinators have sent. Watermarks on which the shards differ are sent again with the next tick.
   */
  async load(shards: Shards): Promise<void> {
    const records = await shards.each((link) => inspect(link, ['watermarks']));
    const known = records.map(({ watermarks }) =>
      watermarks ? decode<Map<string, number>>(watermarks) : new Map<string, number>(),
    );
    for (const [operator, watermark] of known.flatMap((sent) => [...sent])) {
      this.sent.set(operator, Math.max(watermark, this.sent.get(operator) ?? -Infinity));
    }
    this.unevenlySent = [...this.sent].filter(([operator, watermark]) =>
      known.some((sent) => sent.get(operator) !== watermark),
    );
  }

  /**
   * Returns the tick for the watermarks that have `moved`, if any, and counts them as sent. `records` must be from the
   * survey that they were worked out from.
   */
  next(moved: Watermarks, records: Survey['records']): Tick | undefined {
    const watermarks = [...this.unevenlySent.splice(0), ...moved];
    if (watermarks.length === 0) return undefined;
    for (const [operator, watermark] of watermarks) this.sent.set(operator, watermark);
    return { frame: encodeWatermarks(watermarks), versions: records.map(({ version }) => version) };
  }

  /** Encodes `sent` for the `watermarks` field of every shard's job record. */
  encode(): Buffer {
    return encode(this.sent);
  }
}
