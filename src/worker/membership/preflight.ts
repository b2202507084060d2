import { childOf } from '../../base/async/signal.js';
import { decode } from '../../base/encoding/codec.js';
import { isSetupError } from '../../base/errors.js';
import { InvariantError } from '../../base/invariants.js';
import { bytesOf } from '../../checkpoint/manifest.js';
import type { SavepointManifest } from '../../checkpoint/savepoints/folder.js';
import { conflictsOf } from '../../checkpoint/upgrade/changes.js';
import { parseDefinition } from '../../checkpoint/upgrade/format-lock.js';
import { splitTask } from '../../dispatcher/tasks.js';
import { Fenced } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { type Definition, definitionOf } from '../../streams/definition.js';
import type { JobPlan, SourceNode } from '../../streams/plan.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import { checkSameInput, checkTimeHasNotEnded } from '../coordinator/input-check.js';
import {
  type ConnectorScope,
  positionsIn,
  type ReadPositions,
  sinkContextOf,
  sourceContextAt,
} from '../scope/connector-context.js';

/** How far the input has been read in the state that a worker is about to start on, from Redis or from a savepoint. */
export interface StoredInput {
  definition?: Definition;
  splits?: Buffer;
  /** Left out if event time is to start again, or is being ended by a drain. */
  watermarks?: Buffer;
  read: ReadPositions;
}

export function inputOfSavepoint({
  definition,
  splits,
  watermarks,
  positions,
  timeEnded,
}: SavepointManifest): StoredInput {
  return {
    definition,
    splits: bytesOf(splits),
    watermarks: timeEnded ? undefined : bytesOf(watermarks),
    read: async (tasks) => tasks.map((task) => bytesOf(positions[task])),
  };
}

/** Runs `checkConnectorsAt` against the job as Redis holds it. */
export async function checkConnectors(
  scope: ConnectorScope,
  shards: Shards,
  until: AbortSignal,
  strict = false,
): Promise<void> {
  const { definition, splits, watermarks, halt } = await inspect(shards.home, [
    'definition',
    'splits',
    'watermarks',
    'halt',
  ]);
  const stored: StoredInput = {
    definition: definition ? parseDefinition(definition) : undefined,
    splits,
    watermarks: halt ? undefined : watermarks,
    read: positionsIn(shards),
  };
  await checkConnectorsAt(scope, stored, until, strict);
}

/**
 * Lists every source and checks every sink, so that a wrong path or password, or input that does not fit the stored
 * state, fails the worker's start. Other errors, such as an external system that is down, are thrown only if `strict`
 * is set. Otherwise the worker starts, and its tasks wait for that system.
 */
export async function checkConnectorsAt(
  scope: ConnectorScope,
  stored: StoredInput,
  until: AbortSignal,
  strict: boolean,
): Promise<void> {
  const { plan, log } = scope;
  const checking = childOf(until);
  const { signal } = checking;
  const splits = stored.splits && decode<Map<string, Map<string, boolean>>>(stored.splits);
  const watermarks = keptWatermarks(plan, stored);
  const checkSource = async (node: SourceNode): Promise<void> => {
    const { id, source } = node;
    if (!source.bounded) checkTimeHasNotEnded(plan, node, watermarks, log);
    const known = new Set(splits?.get(id)?.keys());
    const context = sourceContextAt(scope, id, signal, stored.read);
    const listed = await source.splits({ ...context, known });
    if (!source.bounded && !source.checkFinished) return;
    const names = [...new Set([...listed, ...known])];
    const bytes = await stored.read(names.map((split) => splitTask(id, split)));
    const positions = new Map(names.map((split, at) => [split, decodeSplitPosition(bytes[at] ?? undefined)]));
    const isUnfinished = (split: string): boolean => positions.get(split)!.status !== 'done';
    if (source.bounded && splits?.has(id))
      checkSameInput(plan, node, { known, unfinished: [...known].filter(isUnfinished), listed });
    if (source.bounded && listed.some(isUnfinished)) checkTimeHasNotEnded(plan, node, watermarks, log);
    for (const split of listed) {
      const { reader } = positions.get(split)!;
      if (!isUnfinished(split) && reader !== undefined) await source.checkFinished?.(split, reader, context);
    }
  };
  const checks = [
    ...Array.from(plan.sources.values(), checkSource),
    ...Array.from(plan.sinks.values(), async ({ id, sink }) => sink.check?.(sinkContextOf(scope, id, 0, signal))),
  ];
  const throwIfFatal = (error: unknown): void => {
    if (strict || isSetupError(error) || error instanceof Fenced || error instanceof InvariantError) throw error;
  };
  await Promise.all(checks.map((check) => check.catch(throwIfFatal))).finally(() => checking.abort());
}

/** The stored watermarks, without those of operators that the new code drops. Such an operator starts with none. */
function keptWatermarks(plan: JobPlan, { definition, watermarks }: StoredInput): Map<string, number> {
  if (!definition || !watermarks) return new Map();
  const kept = decode<Map<string, number>>(watermarks);
  for (const { removal } of conflictsOf(definition, definitionOf(plan))) {
    if (removal.kind === 'operator') kept.delete(removal.id);
  }
  return kept;
}
