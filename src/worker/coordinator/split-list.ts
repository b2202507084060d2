import { setTimeout as sleep } from 'node:timers/promises';
import { decode, encode } from '../../base/encoding/codec.js';
import { decodeReleased } from '../../checkpoint/cut.js';
import { parseTask, splitTask } from '../../dispatcher/tasks.js';
import type { Assignment } from '../../storage/redis/assignment.js';
import type { SourceNode } from '../../streams/plan.js';
import type { CommittedPositions } from '../../streams/progress.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import { positionsIn, sourceContextAt } from '../scope/connector-context.js';
import { restarting } from '../scope/restarting.js';
import type { SessionScope } from '../scope/scope.js';
import type { DecisionWriter, PositionEdit } from './decision-writer.js';
import { checkSameInput, checkTimeGoesOn } from './input-check.js';
import type { Positions } from './positions.js';
import { RetiredSplits, SUMMARY } from './retired-splits.js';
import { listSource, retiresSplits, type SourceListing, type Verdict } from './source-listing.js';
import { SourceSplits, type SplitAt } from './source-splits.js';
import type { Survey, Watch } from './survey.js';

/** Up to this many positions more than it needs, a survey reads them all rather than name those that it does. */
const SPARE_POSITIONS = 64;

/** What a coordinator finds at the start of its term. */
export interface StoredSplits {
  splits: Buffer | undefined;
  released: Buffer | undefined;
  assignment: Assignment;
  /** Of every task. */
  positions: Positions;
}

/** The coordinator's view of one source. */
interface Tracked {
  readonly node: SourceNode;
  /** Absent until the job has listed it once. */
  splits: SourceSplits | undefined;
  readonly retired: RetiredSplits;
  /** Why each leaving split is to retire. */
  readonly verdicts: Map<string, Verdict>;
  /** A listing that has yet to be taken in. */
  fresh?: SourceListing;
  /** Whether one has been taken in during this term. */
  isListed: boolean;
}

/**
 * Whether a source may have unread splits that are not known yet: it has not been listed in this term, or its listing
 * waits for a checkpoint to end. Its earlier splits may all have retired, and then nothing else holds the watermark.
 */
function expectsSplits({ node, splits, fresh, isListed }: Tracked): boolean {
  if (!retiresSplits(node)) return false;
  return !isListed || [...(fresh?.splits ?? [])].some((split) => !splits!.known.has(split));
}

/**
 * The splits that the job knows. The coordinator keeps them, and they are checkpointed. A listing adds splits, and those
 * that it leaves out retire if their source agrees: they are taken from their readers first, and then from the list.
 */
export class SplitList {
  private readonly sources = new Map<string, Tracked>();
  /** The record's `released` as it was last looked at. */
  private released: Buffer | undefined;

  constructor(
    private readonly scope: SessionScope,
    private readonly director: DecisionWriter,
    { splits, released, assignment, positions }: StoredSplits,
  ) {
    const stored = splits && decode<Map<string, Map<string, boolean>>>(splits);
    const hasBegun = (task: string): boolean => assignment.owners.has(task) || positions.stored(task) !== undefined;
    for (const [id, node] of scope.plan.sources) {
      const known = stored?.get(id);
      const splits = known && new SourceSplits(id, known, hasBegun);
      this.sources.set(id, { node, splits, retired: new RetiredSplits(id), verdicts: new Map(), isListed: false });
    }
    for (const [name, position] of positions.byShard.flatMap((shard) => [...shard])) {
      const task = parseTask(name);
      if (task.kind !== 'split') continue;
      const { splits, retired } = this.sources.get(task.source) ?? {};
      if (splits && !splits.known.has(task.split)) splits.noteWatermark(retired!.add(task.split, position));
    }
    this.learnEras(released);
  }

  /** Whether this coordinator has seen every source's splits for itself. */
  get isCurrent(): boolean {
    return [...this.sources.values()].every(({ isListed }) => isListed);
  }

  isListed(source: string): boolean {
    return this.sources.get(source)!.isListed;
  }

  of(source: string): SourceSplits | undefined {
    return this.sources.get(source)!.splits;
  }

  encode(): Buffer {
    return encode(new Map(this.listed().map(([id, { known }]) => [id, known])));
  }

  /** What watermarks are worked out from. */
  channels(splitAt: SplitAt): CommittedPositions['splits'] {
    return new Map(
      this.listed().map(([id, splits]) => [id, splits.channels(splitAt, expectsSplits(this.sources.get(id)!))]),
    );
  }

  /** What the next survey is to look at. */
  watch(): Watch {
    const tasks = (kind: 'watched' | 'leaving'): string[] =>
      this.listed().flatMap(([id, splits]) => Array.from(splits[kind], (split) => splitTask(id, split)));
    const [watched, leaving] = [tasks('watched'), tasks('leaving')];
    let all = 0;
    for (const { splits, retired } of this.sources.values()) all += (splits?.known.size ?? 0) + retired.size;
    return all > 2 * watched.length + SPARE_POSITIONS ? { splits: watched, leaving } : { leaving };
  }

  /** Lists a source, again and again if it may get more splits. */
  async list(node: SourceNode, signal: AbortSignal, onListed: () => void): Promise<void> {
    const { scope } = this;
    const tracked = this.sources.get(node.id)!;
    const meter = scope.metrics.sources.get(node.id)!;
    const read = positionsIn(this.director.shards);
    const context = sourceContextAt(scope, node.id, signal, read);
    const look = (): Promise<SourceListing> =>
      listSource(node, { ...context, known: new Set(tracked.splits?.known.keys()) }, tracked.retired.unjudged, read);
    for (;;) {
      tracked.fresh = await restarting(
        `Listing the source '${node.id}'`,
        scope,
        signal,
        () => meter.list(look, signal),
        node.restart,
      );
      onListed();
      if (node.discoverEveryMs === undefined) return;
      await sleep(node.discoverEveryMs, undefined, { signal });
    }
  }

  /** Takes in a survey and the listings that have come. Returns whether the list has changed, and must be stored. */
  async update(survey: Survey, watermarks: ReadonlyMap<string, number>): Promise<boolean> {
    const { director, scope } = this;
    if (director.released && director.released !== this.released) this.learnEras(director.released);
    const edits: PositionEdit[][] = [];
    let changed = false;
    for (const tracked of this.sources.values()) {
      const { node, retired, fresh } = tracked;
      if (!scope.plan.checkpoint) retired.checkpointed();
      // This comes first, so that a position is only cleared once a list without its split has been stored. A worker
      // of format 1 knows no eras.
      if (scope.format >= 2 && retiresSplits(node)) edits.push(retired.forget());
      // Until the checkpoint has ended, nobody can tell which era a new split would get after a restore.
      if (fresh && !(director.isPastCut && retired.awaitsCheckpoint)) {
        tracked.fresh = undefined;
        const wasKnown = tracked.splits !== undefined;
        const added = this.merge(tracked, fresh, survey.splitAt, watermarks);
        edits.push(added.flatMap((split) => retired.admit(split)));
        changed ||= !wasKnown || added.length > 0;
      }
      if (this.retire(tracked, survey)) changed = true;
      if (fresh && !tracked.fresh) this.judge(tracked, fresh);
      if (survey.delivered) tracked.splits?.dropFinished(survey.delivered.splitAt, survey.splitAt);
    }
    await director.editPositions(
      edits.flat(),
      survey.records.map(({ version }) => version),
    );
    return changed;
  }

  private listed(): [source: string, splits: SourceSplits][] {
    return [...this.sources].flatMap(([id, { splits }]): [string, SourceSplits][] => (splits ? [[id, splits]] : []));
  }

  private learnEras(released: Buffer | undefined): void {
    this.released = released;
    const waiting = [...this.sources].filter(([, { retired }]) => retired.awaitsCheckpoint);
    if (waiting.length === 0) return;
    const { splits } = decodeReleased(released);
    for (const [id, { retired }] of waiting)
      retired.checkpointed(decodeSplitPosition(splits.get(splitTask(id, SUMMARY))));
  }

  /** Adds the new splits of a listing, and returns them. */
  private merge(
    tracked: Tracked,
    listing: SourceListing,
    splitAt: SplitAt,
    watermarks: ReadonlyMap<string, number>,
  ): string[] {
    const { plan } = this.scope;
    const { node, splits: before, isListed } = tracked;
    const listed = [...listing.splits];
    const added = listed.filter((split) => !before?.known.has(split));
    const unfinished = (node.source.bounded && before?.unfinished(splitAt)) || [];
    tracked.isListed = true;
    // A worker has checked this before it joined, but the job may have run on to its end since.
    if (!isListed && before && node.source.bounded)
      checkSameInput(plan, node, { known: before.known, unfinished, listed });
    if (!isListed && (!node.source.bounded || added.length > 0)) checkTimeGoesOn(plan, node, watermarks);
    if (isListed && node.source.bounded && unfinished.length === 0) return [];

    tracked.splits ??= new SourceSplits(node.id, new Map(), () => false);
    const { splits } = tracked;
    for (const split of added) splits.add(split, before !== undefined);
    for (const split of splits.leaving) {
      if (!listing.splits.has(split)) continue;
      splits.leaving.delete(split);
      tracked.verdicts.delete(split);
    }
    return added;
  }

  /** Acts on what a source has said of the splits that it no longer lists. */
  private judge({ splits, retired, verdicts }: Tracked, listing: SourceListing): void {
    for (const [split, verdict] of listing.verdicts) {
      if (!splits!.known.has(split)) retired.judge(split, verdict.fate);
      else if (verdict.fate !== 'read') {
        splits!.beginLeaving(split);
        verdicts.set(split, verdict);
      }
    }
    // When everything is missing, a volume may only have failed to mount.
    if (listing.splits.size > 0) retired.limitMissing();
  }

  /** Removes the leaving splits that no reader holds and whose records have all arrived. Returns whether there were any. */
  private retire(
    { node, splits, retired, verdicts }: Tracked,
    { held, delivered, positions, splitAt }: Survey,
  ): boolean {
    const before = verdicts.size;
    for (const [split, verdict] of verdicts) {
      const task = splitTask(node.id, split);
      const { records } = splitAt(task);
      if (held.has(task) || delivered?.splitAt(task).records !== records) continue;
      splits!.remove(split);
      verdicts.delete(split);
      const stored = positions.stored(task);
      // If it has given records since the source was asked, the source is asked again.
      if (stored)
        splits!.noteWatermark(retired.add(split, stored, records === verdict.records ? verdict.fate : undefined));
      if (verdict.fate === 'excluded') {
        this.scope.log.info(
          `The source '${node.id}' no longer covers ${JSON.stringify(split)}, and has stopped reading it. Its position is kept.`,
        );
      }
    }
    return verdicts.size < before;
  }
}
