import { setImmediate } from 'node:timers/promises';
import { decode, encode } from '../../base/encoding/codec.js';
import { groupTask, parseTask } from '../../dispatcher/tasks.js';
import { decodeGroupPosition, encodeGroupPosition, type GroupPosition } from '../../engine/position.js';
import type { ObjectPart } from '../archive.js';
import { inObjects, OBJECT_BYTES } from '../packer.js';
import { groupOf, type Image } from './image.js';
import { MailRegrouping, type OldMailbox } from './regroup-mail.js';
import { TableRegrouping } from './regroup-tables.js';

/** Where a regrouped job stands. */
export interface RegroupedPositions {
  positions: Map<string, Buffer>;
  watermarks: Buffer | undefined;
}

/** An image under another number of key groups. It keeps the messages in flight in memory, but never the state. */
export class Regrouping {
  private readonly tables: TableRegrouping;
  private readonly mail: MailRegrouping;

  private constructor(
    private readonly image: Image,
    private readonly old: OldMailbox[],
    private readonly keyGroups: number,
    private readonly forgetsTime: boolean,
  ) {
    this.mail = new MailRegrouping(old, keyGroups, forgetsTime);
    this.tables = new TableRegrouping(keyGroups, this.mail.donor);
  }

  /** Reads the whole image, and so checks it. With `forgetsTime`, every operator's watermark starts anew. */
  static async of(image: Image, keyGroups: number, forgetsTime: boolean): Promise<Regrouping> {
    const old = Array.from(
      { length: image.definition.keyGroups },
      (_, group): OldMailbox => ({ position: decodeGroupPosition(image.positions.get(groupTask(group))), frames: [] }),
    );
    for await (const parts of image.parts()) {
      for (const [task, kind, bytes] of parts) if (kind === 'entry') old[groupOf(task)]!.frames.push(bytes);
    }
    return new Regrouping(image, old, keyGroups, forgetsTime);
  }

  async *parts(): AsyncGenerator<ObjectPart[]> {
    for await (const parts of this.image.parts()) yield* paced(this.tables.of(parts));
    yield* paced(this.mail.parts((id) => this.tables.groupOfLetter(id)));
  }

  /** Call it once `parts` has ended. */
  standing(): RegroupedPositions {
    const positions = new Map([...this.image.positions].filter(([task]) => parseTask(task).kind === 'split'));
    const lowest = this.lowestWatermarks();
    // Every group numbers on from the highest count, so that no id is given twice.
    const deadLetters = this.old.reduce((high, { position }) => Math.max(high, position.deadLetters), 0);
    // Ids order the letters of one millisecond only within a group, so a key's next letter must be later than its last.
    const lastLetterAt = this.old.reduce(
      (high, { position }) => Math.max(high, position.lastLetterAt ?? -Infinity),
      -Infinity,
    );
    const lateRecords = this.old.reduce((sum, { position }) => sum + position.lateRecords, 0);
    const positionOf = (operators: Set<string>, group: number): GroupPosition => ({
      offset: 0,
      // The first owner counts them anew. Until then, it only matters that the backlog is not empty.
      stalledBytes: operators.size,
      deadLetters,
      lastLetterAt: lastLetterAt === -Infinity ? undefined : Math.floor(lastLetterAt) + 1,
      lateRecords: group === 0 ? lateRecords : 0,
      watermarks: lowest.map(([operator, input, output]) => [operator, input, output, operators.has(operator)]),
    });
    for (const [group, stalled] of this.tables.stalled().entries()) {
      positions.set(groupTask(group), Buffer.from(encodeGroupPosition(positionOf(stalled, group))));
    }
    return { positions, watermarks: this.sentWatermarks() };
  }

  /** The messages and the closing tick bring each new group up from here. */
  private lowestWatermarks(): [operator: string, input: number, output: number][] {
    if (this.forgetsTime) return [];
    const operators = new Set(this.old.flatMap(({ position }) => position.watermarks.map(([id]) => id)));
    return Array.from(operators, (operator) => {
      const entries = this.old.map(({ position }) => position.watermarks.find(([id]) => id === operator));
      const lowest = (at: 1 | 2): number =>
        entries.reduce((low, entry) => Math.min(low, entry?.[at] ?? -Infinity), Infinity);
      return [operator, lowest(1), lowest(2)];
    });
  }

  /** What the coordinator had decided but no mailbox had been told, it decides again. */
  private sentWatermarks(): Buffer | undefined {
    if (!this.image.watermarks) return undefined;
    const sent = decode<Map<string, number>>(this.image.watermarks);
    for (const [operator, watermark] of sent) {
      sent.set(operator, Math.min(watermark, this.mail.reached.get(operator) ?? -Infinity));
    }
    return Buffer.from(encode(sent));
  }
}

/** Lets timers run between pieces of the work, since whoever restores must go on showing signs of life. */
async function* paced(parts: Iterable<ObjectPart>): AsyncGenerator<ObjectPart[]> {
  for await (const list of inObjects([parts], OBJECT_BYTES / 8)) {
    yield list;
    await setImmediate();
  }
}
