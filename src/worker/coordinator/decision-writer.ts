import type { Completion } from '../../checkpoint/checkpointer.js';
import { type Cut, joinCuts } from '../../checkpoint/cut.js';
import type { Link } from '../../storage/redis/link.js';
import type { ScriptArgs, TupleValue } from '../../storage/redis/protocol.js';
import { flatFields, type JobRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';

/** Watermarks for every mailbox, with the version of each shard that they were worked out from. */
export interface Tick {
  frame: Buffer;
  versions: number[];
}

/**
 * A compare-and-set of a split's stored position, where `undefined` means no position. It is skipped if the position is
 * not the `expected` one, or if a session holds the split.
 */
export interface PositionEdit {
  task: string;
  expected: Buffer | undefined;
  position: Buffer | undefined;
}

/** What the coordinator has decided in one round. */
export interface Decision {
  /** Fields to set in the home shard's job record. */
  fields?: Partial<JobRecord>;
  /** Fields to set in every shard's job record. */
  everywhere?: Partial<JobRecord>;
  tick?: Tick | undefined;
  /** Sessions that have ended in the home shard, and are to be evicted from the others. */
  evicted?: string[];
}

/**
 * Writes the decisions of one term to the shards. Each write has a step number, and starts only when the one before has
 * ended. There are two reasons: Redis ignores a step that arrives after a later one, and a tick must fall on the same
 * side of a cut in every shard.
 */
export class DecisionWriter {
  /**
   * True from the request for a cut until its checkpoint has ended. A restore may meanwhile use that checkpoint or the
   * one before.
   */
  isPastCut = false;
  /** The record's `released`, if a checkpoint has been completed in this term. */
  released: Buffer | undefined;
  private step = 0;
  private lastStep: Promise<unknown> = Promise.resolve();

  constructor(
    readonly shards: Shards,
    private readonly session: string,
    private readonly term: number,
    private readonly onStep: () => void,
  ) {}

  get home(): Link {
    return this.shards.home;
  }

  async write({ fields = {}, everywhere = {}, tick, evicted = [] }: Decision): Promise<void> {
    const concernsAll = Object.keys(everywhere).length > 0 || tick !== undefined || evicted.length > 0;
    if (!concernsAll && Object.keys(fields).length === 0) return;
    const { map } = this.shards;
    const tickFor = (shard: number): TupleValue<'Tick'> | undefined => {
      const [first, stop] = map.rangeOf(shard);
      return tick && { frame: tick.frame, first, stop, versions: byShard(tick.versions) };
    };
    await this.inOrder((step) =>
      Promise.all(
        (concernsAll ? map.shards : [0]).map((shard) =>
          this.apply(shard, {
            ...step,
            fields: flatFields({ ...everywhere, ...(shard === 0 && fields) }),
            evicted,
            tick: tickFor(shard),
            // A new list of splits comes with an empty edit, which raises the home shard's version. Later edits in
            // other shards record that version, so recovery notices if a failover loses the list that they rely on.
            edits: shard === 0 && fields.splits !== undefined ? { list: [], versions: [] } : undefined,
          }),
        ),
      ),
    );
  }

  /** `versions` are those of the shards in the survey that the edits were worked out from. */
  async editPositions(edits: PositionEdit[], versions: number[]): Promise<void> {
    const { map } = this.shards;
    const shares = map.split(edits, ({ task }) => map.ofTask(task));
    const edit = (step: WriteId, shard: number): Promise<unknown> =>
      this.apply(shard, { ...step, fields: [], edits: { list: shares[shard]!, versions: byShard(versions) } });
    const shards = map.shards.filter((shard) => shares[shard]!.length > 0);
    if (shards.length > 0) await this.inOrder((step) => Promise.all(shards.map((shard) => edit(step, shard))));
  }

  async cut(id: number): Promise<Cut> {
    this.isPastCut = true;
    const cuts = await this.inOrder((step) => this.shards.each((link) => link.run('cut', { ...step, checkpoint: id })));
    const cut = joinCuts(id, cuts);
    if (!cut) throw new Error('a shard is past it already');
    return cut;
  }

  /**
   * Ends a checkpoint in all shards: as complete with `completion`, and otherwise as abandoned. The home shard goes
   * first. If the others are not reached, they still show unsaved changes, which causes another checkpoint.
   */
  async endCheckpoint(id: number, completion?: Completion): Promise<void> {
    const home: Partial<JobRecord> = { phase: 'idle', released: completion?.released };
    await this.inOrder(async (step) => {
      const end = (shard: number): Promise<unknown> => {
        const completed = completion && { completed: id, checkpointed: completion.changes[shard] };
        const fields = flatFields({ ...completed, ...(shard === 0 && home) });
        return this.apply(shard, { ...step, fields, endedCheckpoint: id });
      };
      await end(0);
      await Promise.all(this.shards.map.shards.slice(1).map(end));
    });
    this.released = completion?.released ?? this.released;
    this.isPastCut = false;
  }

  private apply(shard: number, decision: ScriptArgs<'apply-decision'>): Promise<unknown> {
    return this.shards.all[shard]!.run('apply-decision', decision);
  }

  private inOrder<T>(work: (step: WriteId) => Promise<T>): Promise<T> {
    const result = this.lastStep.then(() => work({ session: this.session, term: this.term, step: ++this.step }));
    this.lastStep = result.then(this.onStep, () => {});
    return result;
  }
}

/** What identifies one numbered write of the coordinator. */
type WriteId = Pick<ScriptArgs<'apply-decision'>, 'session' | 'term' | 'step'>;

function byShard(versions: number[]): TupleValue<'ShardVersion'>[] {
  return versions.map((version, shard) => ({ shard, version }));
}
