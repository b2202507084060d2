import { splitTask } from '../../dispatcher/tasks.js';
import type { SourceNode } from '../../streams/plan.js';
import type { SourceContext, SplitFate } from '../../streams/source.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import type { ReadPositions } from '../scope/connector-context.js';

/** How many unlisted splits a source is asked about at once. */
const MAX_CONCURRENT_FATE_CALLS = 16;

/** What `Source.unlisted` has answered for a split that the source no longer lists. */
export interface FateAnswer {
  fate: SplitFate;
  /** How many records had been read from the split when the source was asked. */
  records: number;
}

/** The result of listing a source once. */
export interface SourceListing {
  splits: Set<string>;
  /** By split, for those that the listing left out. */
  fates: Map<string, FateAnswer>;
}

/** Whether splits of this source can retire. */
export const canRetireSplits = ({ source }: SourceNode): boolean => !source.bounded && source.unlisted !== undefined;

/** Lists a source's splits, and asks the source for the fate of each known or `retired` split that it leaves out. */
export async function listSource(
  node: SourceNode,
  context: SourceContext,
  retired: string[],
  read: ReadPositions,
): Promise<SourceListing> {
  const { source, id } = node;
  const splits = new Set(await source.splits(context));
  const fates = new Map<string, FateAnswer>();
  if (!canRetireSplits(node)) return { splits, fates };
  const unlisted = [...(context.known ?? []), ...retired].filter((split) => !splits.has(split));
  const positions = await read(unlisted.map((split) => splitTask(id, split)));
  const queue = unlisted.entries();
  const ask = async (): Promise<void> => {
    for (const [at, split] of queue) {
      const { reader, records, status } = decodeSplitPosition(positions[at] ?? undefined);
      fates.set(split, {
        fate: await source.unlisted!(split, { position: reader, finished: status === 'done' }, context),
        records,
      });
    }
  };
  await Promise.all(Array.from({ length: MAX_CONCURRENT_FATE_CALLS }, ask));
  return { splits, fates };
}
