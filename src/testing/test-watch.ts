// Not the globals, which a test's fake timers replace.
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { idOf } from '../actors/actor.js';
import type { Actor } from '../actors/context.js';
import { plainStateOf } from '../actors/read-state.js';
import { show } from '../base/describe.js';
import { TimeoutError } from '../base/errors.js';
import { positiveMs } from '../base/time/duration.js';
import { type State, StateIterator, StateWait, type Subscribe } from '../client/watch/subscription.js';
import { checkWatchOptions, unmetError, type WaitForOptions, type WatchOptions } from '../client/watch/watches.js';
import { type Key, keyGroupOf, toKey } from '../dispatcher/key-group.js';
import { Cell } from '../state/cell.js';
import { StateLayout } from '../state/layout.js';
import { fillCell, pageCountOf } from '../state/load.js';
import { STATE_TABLE } from '../state/tables.js';
import { named } from './named.js';
import type { Simulation } from './simulation.js';
import type { TestAccess } from './test-access.js';

/** A wait without a timeout is given up after this many timers and retries. */
const MAX_STOPS = 10_000;
/** How long, in real time, a wait that nothing in the job can end lets the test do something before it fails. */
const GRACE_MS = 200;

/** The deadlines of each job's open waits. No wait moves the clock past another's. */
const DEADLINES = new WeakMap<Simulation, Map<StateWait, number>>();

/** `TestJob.watch`. It never moves the clock. */
export function testWatch(
  access: TestAccess,
  subject: Actor | string,
  key: Key,
  options: WatchOptions,
): AsyncIterable<State> {
  checkWatchOptions(options, 'watch()');
  return new StateIterator(subscriptionTo(access, idOf(subject, 'watch()'), toKey(key)), options.signal);
}

/** `TestJob.waitFor`. Its timeout is measured on the job's clock, and like a call it has none by default. */
export async function testWaitFor(
  access: TestAccess,
  subject: Actor | string,
  given: Key,
  condition: (state: never) => unknown,
  options: WaitForOptions,
): Promise<State> {
  checkWatchOptions(options, 'waitFor()', 'timeout');
  const { simulation } = access;
  const [id, key] = [idOf(subject, 'waitFor()'), toKey(given)];
  const timeoutMs = options.timeout === undefined ? Infinity : positiveMs(options.timeout, 'The timeout');
  const giveUp = (): void => {
    const never = `The state of '${id}' for the key ${show(key)} did not meet the condition, however far the clock moved.`;
    wait.fail(timeoutMs === Infinity ? new TimeoutError(never) : unmetError(id, key, timeoutMs));
  };
  const deadlines = DEADLINES.get(simulation) ?? new Map<StateWait, number>();
  DEADLINES.set(simulation, deadlines);
  const subscribe: Subscribe = (observer) =>
    subscriptionTo(
      access,
      id,
      key,
    )({
      onError: observer.onError,
      onState(read) {
        // The timeout counts from the first state, since the test's earlier calls may move the clock until then.
        if (!deadlines.has(wait)) deadlines.set(wait, simulation.now + timeoutMs);
        if (simulation.now > deadlines.get(wait)!) giveUp();
        else observer.onState(read);
      },
    });
  const wait: StateWait = new StateWait(subscribe, condition, options.signal);
  moveClock(access, wait, deadlines).then(giveUp, (error: unknown) => wait.fail(error));
  return wait.promise.finally(() => deadlines.delete(wait));
}

/**
 * Moves the clock until the wait is over or can no longer end well. It moves one stop at a time, and only while the test
 * does nothing else, so that calls which the test makes after it began to wait come first.
 */
async function moveClock(
  { simulation, clock, inOrder }: TestAccess,
  wait: StateWait,
  deadlines: ReadonlyMap<StateWait, number>,
): Promise<void> {
  const deadline = (): number => deadlines.get(wait) ?? Infinity;
  const isStuck = (): boolean => simulation.nextDue() === Infinity || simulation.nextDue() > deadline();
  for (let stops = 0, isLate = false; !wait.isOver && !isLate; ) {
    let isIdle = true;
    let wake = (): void => {};
    const onCommit = (): void => {
      isIdle = false;
      wake();
    };
    simulation.onCommit.add(onCommit);
    await new Promise((resolve) => setImmediate(resolve));
    if (isIdle && !wait.isOver && simulation.now < deadline() && isStuck()) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, GRACE_MS);
        wake = () => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
    await inOrder(async () => {
      simulation.onCommit.delete(onCommit);
      if (!isIdle || wait.isOver) return;
      const next = Math.min(simulation.nextDue(), ...deadlines.values());
      isLate = simulation.now >= deadline() || next === Infinity || (deadline() === Infinity && stops > MAX_STOPS);
      // At another wait's deadline, that one has to fail first.
      if (isLate || [...deadlines.values()].some((at) => at <= simulation.now)) return;
      stops++;
      await clock.advance(Math.max(0, next - simulation.now));
    });
  }
}

function subscriptionTo({ simulation, inOrder }: TestAccess, id: string, key: string): Subscribe {
  return (observer) => {
    let isOpen = true;
    const tell = (): void => observer.onState(() => readNow(simulation, id, key));
    void inOrder(async () => {
      if (!isOpen) return;
      simulation.onCommit.add(tell);
      tell();
    });
    return () => {
      isOpen = false;
      simulation.onCommit.delete(tell);
    };
  };
}

/** Reads without awaiting anything, so that a condition sees each commit before the next. */
function readNow({ plan, shard, now }: Simulation, id: string, key: string): () => State {
  const { operator } = named(plan.operators, id, 'actor or step');
  const cell = new Cell(new StateLayout(operator.id, operator.state), key);
  const stored = (field: string): Buffer | undefined =>
    shard.field(keyGroupOf(key, plan.keyGroups), STATE_TABLE, field);
  const head = stored(cell.field);
  if (head) fillCell(cell, head, cell.pageFields(pageCountOf(cell, head)).map(stored), () => now);
  cell.expire(now);
  return () => plainStateOf(operator, cell);
}
