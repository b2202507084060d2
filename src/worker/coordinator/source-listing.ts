import { splitTask } from '../../dispatcher/tasks.js';
import type { SourceNode } from '../../streams/plan.js';
import type { SourceContext, SplitFate } from '../../streams/source.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import type { ReadPositions } from '../scope/connector-context.js';

/** How many unlisted splits a source is asked about at once. */
const ASKED_AT_ONCE = 16;

/** What a source has said of an unlisted split that had given so many records. */
export interface Verdict {
  fate: SplitFate;
  records: number;
}

/** One look at a source. */
export interface SourceListing {
  splits: Set<string>;
  verdicts: Map<string, Verdict>;
}

/** Whether splits of this source can retire. */
export const retiresSplits = ({ source }: SourceNode): boolean => !source.bounded && source.unlisted !== undefined;

/** Lists a source, and asks it about each known or `retired` split that it leaves out. */
export async function listSource(
  node: SourceNode,
  context: SourceContext,
  retired: string[],
  read: ReadPositions,
): Promise<SourceListing> {
  const { source, id } = node;
  const splits = new Set(await source.splits(context));
  const verdicts = new Map<string, Verdict>();
  if (!retiresSplits(node)) return { splits, verdicts };
  const unlisted = [...(context.known ?? []), ...retired].filter((split) => !splits.has(split));
  const positions = await read(unlisted.map((split) => splitTask(id, split)));
  const queue = unlisted.entries();
  const ask = async (): Promise<void> => {
    for (const [at, split] of queue) {
      const { reader, records, status } = decodeSplitPosition(positions[at] ?? undefined);
      verdicts.set(split, {
        fate: await source.unlisted!(split, { position: reader, finished: status === 'done' }, context),
        records,
      });
    }
  };
  await Promise.all(Array.from({ length: ASKED_AT_ONCE }, ask));
  return { splits, verdicts };
}
