import { setTimeout as sleep } from 'node:timers/promises';
import { splitTask } from '../../dispatcher/tasks.js';
import { decode, encode } from '../../encoding/codec.js';
import { SetupError } from '../../errors.js';
import type { SourceNode } from '../../streams/plan.js';
import type { SplitPosition } from '../../streams/split-position.js';
import { sourceContextOf } from '../scope/connector-context.js';
import { restarting } from '../scope/restarting.js';
import type { SessionScope } from '../scope/scope.js';

/** The splits that the job knows, which only ever grow. The coordinator keeps them, and they are checkpointed. */
export class SplitList {
  /** By source and split: whether it appeared after the first listing. */
  readonly known: Map<string, Map<string, boolean>>;
  private readonly listed = new Set<string>();
  private readonly fresh = new Map<SourceNode, string[]>();

  constructor(
    private readonly scope: SessionScope,
    stored: Buffer | undefined,
  ) {
    this.known = stored ? decode(stored) : new Map();
  }

  /** Whether this coordinator has seen every source's splits for itself. */
  get isCurrent(): boolean {
    return this.listed.size === this.scope.plan.sources.size;
  }

  encode(): Buffer {
    return encode(this.known);
  }

  async watch(node: SourceNode, signal: AbortSignal, onListed: () => void): Promise<void> {
    const { source, id } = node;
    const context = sourceContextOf(this.scope, id, signal);
    for (;;) {
      this.fresh.set(
        node,
        await restarting(`Listing the source '${id}'`, this.scope, signal, () => source.splits(context), node.restart),
      );
      onListed();
      if (node.discoverEveryMs === undefined) return;
      await sleep(node.discoverEveryMs, undefined, { signal });
    }
  }

  /** Takes in the listings that have come, and returns whether anything was new. */
  merge(positionOf: (task: string) => SplitPosition): boolean {
    let changed = false;
    for (const [node, splits] of this.fresh) {
      const known = this.known.get(node.id);
      const added = [...new Set(splits)].filter((split) => !known?.has(split));
      const isFirstLook = !this.listed.has(node.id);
      this.listed.add(node.id);
      if (known && node.source.bounded) {
        const unfinished = [...known.keys()].filter((split) => positionOf(splitTask(node.id, split)).status !== 'done');
        if (isFirstLook) this.checkSameInput(node, unfinished, splits, added);
        else if (unfinished.length === 0) continue;
      }
      if (known && added.length === 0) continue;
      const entries = added.map((split): [string, boolean] => [split, known !== undefined]);
      this.known.set(node.id, new Map([...(known ?? []), ...entries]));
      changed = true;
    }
    this.fresh.clear();
    return changed;
  }

  /** Other input on top of stored state would mix two runs, and its records would all be late. */
  private checkSameInput(node: SourceNode, unfinished: string[], listed: string[], added: string[]): void {
    const { plan } = this.scope;
    const refuse = (what: string): never => {
      throw new SetupError(
        `The source '${node.id}' of the job '${plan.name}' ${what}; start over with --fresh, or give the job another name.`,
      );
    };
    const gone = unfinished.find((split) => !listed.includes(split));
    if (gone !== undefined) refuse(`was still reading ${JSON.stringify(gone)}, which is no longer part of its input`);
    // Actors live on after their input, so they can take another batch of it.
    const feedsActorsOnly =
      !node.timing &&
      [...plan.operators.values()].every(({ operator, upstream }) => operator.handlers || !upstream.has(node.id));
    const hostsActors = [...plan.operators.values()].some(({ operator }) => operator.handlers);
    if (unfinished.length === 0 && added.length > 0 && !(hostsActors && feedsActorsOnly)) {
      refuse(`has already been read to its end, and ${JSON.stringify(added[0])} was not part of it`);
    }
  }
}
