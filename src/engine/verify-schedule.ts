import { invariant } from '../base/invariants.js';
import { type CellGroup, describeKey, type KeyCell } from './key-cell.js';
import type { OperatorRuntime } from './runtime.js';
import { isStalled } from './verify-cell.js';
import type { Work } from './work.js';

/** What the executor has scheduled. */
interface Schedule {
  /** The work of each pending attempt. */
  works: Work[];
  /** The cells in all of its queues. */
  waiting: KeyCell[];
  retrying: ReadonlySet<KeyCell>;
  /** The operators that have had a pending attempt. */
  runtimes: OperatorRuntime[];
}

/** Checks the flags of all cached `cells` against the executor's pending attempts and queues, right after a seal. */
export function verifySchedule(
  cells: readonly KeyCell[],
  groups: ReadonlyMap<number, CellGroup>,
  { works, waiting, retrying, runtimes }: Schedule,
): void {
  const attempts = countEach(works.map(({ cell }) => cell));
  const pins = countEach(works.flatMap(({ receipt }) => receipt ?? []));
  const queued = countEach(waiting);
  const perOperator = countEach(works.map(({ cell }) => cell.host.runtime));
  for (const runtime of runtimes) {
    const count = perOperator.get(runtime) ?? 0;
    invariant(
      runtime.pending === count && count <= runtime.operator.policy.concurrency,
      'concurrency',
      () => `'${runtime.operator.id}' counts ${runtime.pending} pending attempts, and has ${count}`,
    );
  }
  // The queues keep the cells of released groups until their turn comes.
  const referenced = [...attempts.keys(), ...pins.keys(), ...queued.keys()].filter(
    ({ host: { group } }) => groups.get(group.index) === group,
  );
  for (const cell of new Set([...cells, ...referenced])) {
    const { host, key, running, wait } = cell;
    const name = (): string => describeKey(host, key);
    invariant(
      (attempts.get(cell) ?? 0) === Number(running),
      'one-attempt',
      () => `${name()} has running=${running}, and ${attempts.get(cell) ?? 0} pending attempts`,
    );
    invariant(
      (queued.get(cell) ?? 0) === Number(cell.queued) && !(running && cell.queued),
      'queued-once',
      () => `${name()} has queued=${cell.queued}, running=${running}, and ${queued.get(cell) ?? 0} places in queues`,
    );
    if (!host.group.recovered) continue;
    const expectedPins = (pins.get(cell) ?? 0) + Number(host.runtime.isBroadcast && key === '');
    invariant(cell.pins === expectedPins, 'pins-counted', () => `${name()} has ${cell.pins} pins, not ${expectedPins}`);
    if (host.group.leaving || !isStalled(cell)) continue;
    invariant(
      running || cell.queued || retrying.has(cell) || cell.isPaused || cell.damage || wait?.until === Infinity,
      'stalled-scheduled',
      () => `${name()} is stalled, but nothing will resume it`,
    );
  }
}

function countEach<T>(items: T[]): Map<T, number> {
  const counts = new Map<T, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}
