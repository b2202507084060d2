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

/** A change to a split's stored position. It is skipped if the position is not the `expected` one, or has a reader. */
export interface PositionEdit {
  task: string;
  expected: Buffer | undefined;
  position: Buffer | undefined;
}

/** What the coordinator has decided in one round. */
export interface Decision {
  /** For the home shard's record. */
  fields?: Partial<JobRecord>;
  /** For the record of every shard. */
  everywhere?: Partial<JobRecord>;
  tick?: Tick | undefined;
  /** Sessions that the home shard has ended, but another still knows. */
  evicted?: string[];
}

/**
 * Writes the decisions of one coordinator's term to the shards. Steps go one after the other: one that arrives after a
 * later one is ignored, and a tick must fall on the same side of a cut in every shard.
 */
export class DecisionWriter {
  /** From the request for a cut until its checkpoint has ended. A restore may then bring back either of two checkpoints. */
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

  async direct({ fields = {}, everywhere = {}, tick, evicted = [] }: Decision): Promise<void> {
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
            // An empty edit raises the version, by which later edits in other shards depend on this list of splits.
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
    const edit = (step: Step, shard: number): Promise<unknown> =>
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

  /** The home shard goes first. If this is cut short, the others still show changes, and get another checkpoint. */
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

  private inOrder<T>(work: (step: Step) => Promise<T>): Promise<T> {
    const result = this.lastStep.then(() => work({ session: this.session, term: this.term, step: ++this.step }));
    this.lastStep = result.then(this.onStep, () => {});
    return result;
  }
}

/** What identifies one numbered write of the coordinator. */
type Step = Pick<ScriptArgs<'apply-decision'>, 'session' | 'term' | 'step'>;

function byShard(versions: number[]): TupleValue<'ShardVersion'>[] {
  return versions.map((version, shard) => ({ shard, version }));
}
