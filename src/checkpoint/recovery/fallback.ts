import { SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import { parseTask } from '../../dispatcher/tasks.js';
import { Fenced } from '../../storage/redis/link.js';
import type { JobPlan } from '../../streams/plan.js';
import type { Archive, ListedCheckpoint } from '../archive.js';
import { DamagedObject } from '../integrity.js';
import type { Manifest } from '../manifest.js';
import { readObjects } from './restore-plan.js';

/** What decides whether a restore may fall back to an older checkpoint when the newest one is damaged. */
export interface FallbackRules {
  /**
   * Whether a checkpoint can have effects outside the job: sink output, `durable` acknowledgements, discarded input.
   */
  readonly hasExternalEffects: boolean;
  /** The sources that discard their input once a checkpoint holds it. */
  readonly discardingSources: ReadonlySet<string>;
  /** Whether the user has accepted, with --accept-older-checkpoint, what an older checkpoint repeats or loses. */
  readonly isAccepted: boolean;
}

export function fallbackRulesOf({ sources, sinks, operators }: JobPlan, isAccepted: boolean): FallbackRules {
  const discardingSources = new Set(
    [...sources.values()].filter(({ source }) => source.discardsInput).map(({ id }) => id),
  );
  const hasActors = [...operators.values()].some(({ operator }) => operator.handlers);
  return {
    hasExternalEffects: sinks.size > 0 || hasActors || discardingSources.size > 0,
    discardingSources,
    isAccepted,
  };
}

/** The checkpoint to restore. Every one of its objects has passed its checksum. */
export interface ChosenCheckpoint {
  /** Undefined if the job has no checkpoint, or has no intact one and may start from the beginning. */
  manifest: Manifest | undefined;
  /** Whether sinks may already hold output from after this checkpoint, which will be written again. */
  repeatsOutput: boolean;
}

/** A newer checkpoint that cannot be restored. Without its manifest, nothing is known of what it released. */
interface Skipped {
  id: number;
  reason: string;
  manifest: Manifest | undefined;
}

/**
 * Finds the newest intact checkpoint. `completed` is the last one that Redis remembers, and reveals a manifest that has
 * gone missing. Throws rather than skip a checkpoint that has released anything, unless the user accepts that.
 */
export async function chooseCheckpoint(
  archive: Archive,
  listed: ListedCheckpoint[],
  completed: number,
  rules: FallbackRules,
  log: Logger,
): Promise<ChosenCheckpoint> {
  const skipped: Skipped[] = [];
  if (completed > (listed.at(-1)?.id ?? 0)) {
    const reason = `The checkpoint cannot be restored, because the manifest of checkpoint ${completed} is missing from ${archive.address}.`;
    skipped.push({ id: completed, reason, manifest: undefined });
  }
  const manifest = await newestIntact(archive, listed, skipped);
  if (skipped.length === 0) return { manifest, repeatsOutput: false };

  const { id, reason } = skipped[0]!;
  const target = manifest ? `checkpoint ${manifest.id} of ${manifest.createdAt}` : 'the beginning';
  const harm = manifest ? harmOf(skipped, manifest, rules) : 'discard all state';
  if (harm !== undefined && !rules.isAccepted) {
    throw new SetupError(
      `${reason} Going back from checkpoint ${id} to ${target} could ${harm}: put the object back, or accept that with --accept-older-checkpoint.`,
    );
  }
  log.warn(
    `${reason} Going back from checkpoint ${id} to ${target}, ${harm ? `as accepted, which may ${harm}` : 'which repeats no output'}.`,
  );
  return { manifest, repeatsOutput: harm !== undefined };
}

/** The newest checkpoint that passes all checksums. Appends newer ones to `skipped`, unless they were abandoned. */
async function newestIntact(
  archive: Archive,
  listed: ListedCheckpoint[],
  skipped: Skipped[],
): Promise<Manifest | undefined> {
  for (const checkpoint of listed.toReversed()) {
    const { name, id } = checkpoint;
    let manifest: Manifest | undefined;
    try {
      manifest = await archive.readManifest(name);
      if (!manifest) throw new Fenced('the checkpoints have changed');
      for await (const _ of readObjects(archive, manifest, 'checking'));
      return manifest;
    } catch (error) {
      if (!(error instanceof DamagedObject)) throw error;
      if (!(await archive.isAbandoned(checkpoint))) skipped.push({ id, reason: error.message, manifest });
    }
  }
  return undefined;
}

/** What going back to `older` could repeat or lose, as a phrase for a message. Undefined if it is harmless. */
function harmOf(skipped: Skipped[], older: Manifest, rules: FallbackRules): string | undefined {
  for (const { manifest } of skipped) {
    if (!manifest) {
      if (rules.hasExternalEffects) return 'repeat delivered output or lose acknowledged messages';
      continue;
    }
    const hasOutput = ([task, [, end]]: [string, [number, number]]): boolean =>
      parseTask(task).kind === 'sink' && end !== (older.logs[task]?.[1] ?? 0);
    if (manifest.instance !== older.instance || Object.entries(manifest.logs).some(hasOutput))
      return 'repeat delivered output';
    if (manifest.promised > older.id) return 'lose messages that were acknowledged as durable';
    for (const [name, position] of Object.entries(manifest.positions)) {
      const task = parseTask(name);
      if (task.kind === 'split' && rules.discardingSources.has(task.source) && position !== older.positions[name]) {
        return `lose input that the source '${task.source}' has discarded`;
      }
    }
  }
  return undefined;
}
