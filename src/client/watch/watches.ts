/*
 * The client/watch folder tells a client of a key's committed states, for `watch` and `waitFor`. The client registers
 * each watched cell in its shard, under a lease. A commit that writes such a cell appends to the client's stream of
 * changes, on which the client blocks. A small head travels in that stream, and anything else is read afterwards.
 *
 * - watches.ts checks the arguments, counts the watches, and picks each one's shard.
 * - shard-watcher.ts talks to one shard. The Lua side is watch.lua, watched.lua and tell-watchers.lua.
 * - watched-cell.ts holds the newest copy of one cell, and decodes it for each watch.
 * - subscription.ts turns states into an iterator or a promise. It does no I/O, and `testJob` uses it too.
 * - until.ts parses a condition that is given as text, over HTTP or on the command line.
 *
 * Invariants:
 * - A cell is registered and read in one script, so no commit falls between the two.
 * - Changes and reads apply in the order of Redis. A state is older than the one before only if Redis has gone back.
 * - A watch begins with a read of its own, so it sees every commit whose reply came before it.
 * - Whenever changes may have been missed, every cell is read again: after a gap in the stream, a lost lease, a change
 *   of server, or a new generation.
 * - A watch holds one state at most, however slow its reader is.
 */
import { idOf } from '../../actors/actor.js';
import type { Actor } from '../../actors/context.js';
import type { StateOwner } from '../../actors/read-state.js';
import { MAX_TIMEOUT_MS } from '../../base/async/signal.js';
import { show } from '../../base/describe.js';
import { SetupError, TerminalError, TimeoutError } from '../../base/errors.js';
import { checkOptions } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import { type Key, keyGroupOf, toKey } from '../../dispatcher/key-group.js';
import { cellField } from '../../state/tables.js';
import type { JobView } from '../job-view.js';
import { DEFAULT_TIMEOUT_MS } from '../request-sender.js';
import { ShardView } from '../shard-view.js';
import { stateOwnerOf } from '../state-owner.js';
import { ShardWatcher } from './shard-watcher.js';
import { type Observer, type State, StateIterator, StateWait, type Subscribe } from './subscription.js';
import { type Watch, WatchedCell } from './watched-cell.js';

/** How many calls of `watch` and `waitFor` one client may have open. */
const MAX_WATCHES = 100_000;

/** Options of `watch`. */
export interface WatchOptions {
  /** Stops watching. The loop, or the promise of `waitFor`, then throws the signal's reason. */
  signal?: AbortSignal;
}

/** Options of `waitFor`. */
export interface WaitForOptions extends WatchOptions {
  /** How long to wait before rejecting with a `TimeoutError`. The default is 30 s. */
  timeout?: Duration;
}

/** Throws unless these are options of the method `caller`, which may have `others` besides `signal`. */
export function checkWatchOptions(options: WatchOptions, caller: string, ...others: string[]): void {
  checkOptions(options, caller, [...others, 'signal']);
  const { signal } = options;
  if (signal !== undefined && typeof signal?.throwIfAborted !== 'function')
    throw new SetupError(`The signal of ${caller} is ${show(signal)}, but it must be an AbortSignal.`);
}

/** The error of a `waitFor` whose condition has not been met in time. */
export function unmetError(operator: string, key: string, timeoutMs: number): TimeoutError {
  return new TimeoutError(
    `The state of '${operator}' for the key ${show(key)} did not meet the condition within ${timeoutMs} ms.`,
  );
}

/** All that one client watches. It opens no connection until the first watch. */
export class Watches {
  private readonly all = new Set<Watch>();
  /** By field. */
  private readonly cells = new Map<string, WatchedCell>();
  private readonly byShard = new Map<number, ShardWatcher>();
  /** The signal of the layout that `byShard` belongs to. */
  private layout: AbortSignal | undefined;
  private refreshing: Promise<unknown> | undefined;
  private closedError: Error | undefined;

  constructor(private readonly job: JobView) {}

  watch(subject: Actor | string, key: Key, options: WatchOptions): AsyncIterableIterator<State> {
    checkWatchOptions(options, 'client.watch()');
    return new StateIterator(this.subscriptionTo(subject, key, 'client.watch()'), options.signal);
  }

  async waitFor(
    subject: Actor | string,
    key: Key,
    condition: (state: never) => unknown,
    options: WaitForOptions,
  ): Promise<State> {
    const caller = 'client.waitFor()';
    checkWatchOptions(options, caller, 'timeout');
    const timeoutMs = Math.min(positiveMs(options.timeout ?? DEFAULT_TIMEOUT_MS, 'The timeout'), MAX_TIMEOUT_MS);
    const wait = new StateWait(this.subscriptionTo(subject, key, caller), condition, options.signal);
    const timer = setTimeout(() => {
      const unread = `Reading the state of the job '${this.job.name}' timed out: Redis is out of reach, or the job is being restored.`;
      wait.fail(
        wait.hasState
          ? unmetError(idOf(subject, caller), toKey(key), timeoutMs)
          : Object.assign(new TimeoutError(unread), { code: 'unavailable' }),
      );
    }, timeoutMs);
    return wait.promise.finally(() => clearTimeout(timer));
  }

  /** Ends every watch with an error, and resolves once Redis has none of them. */
  async close(): Promise<void> {
    this.closedError ??= new Error(`The client of the job '${this.job.name}' is closed.`);
    for (const { observer } of this.all) observer.onError(this.closedError);
    await Promise.allSettled(Array.from(this.byShard.values(), (watcher) => watcher.flush()));
  }

  private subscriptionTo(subject: Actor | string, given: Key, caller: string): Subscribe {
    idOf(subject, caller);
    const key = toKey(given);
    const owner = (): StateOwner => stateOwnerOf(this.job, subject, caller);
    return (observer) => this.subscribe(owner, key, observer);
  }

  private subscribe(owner: () => StateOwner, key: string, observer: Observer): () => void {
    if (this.closedError) throw this.closedError;
    if (this.all.size >= MAX_WATCHES) {
      throw new TerminalError(
        `This client of the job '${this.job.name}' has ${MAX_WATCHES} watches open, which is the limit: end some first.`,
        { code: 'too-many-watchers' },
      );
    }
    const watch: Watch = { observer, owner };
    this.all.add(watch);
    let cell: WatchedCell | undefined;
    this.operatorOf(watch)
      .then((operator) => {
        if (this.all.has(watch)) cell = this.attach(watch, operator, key);
      })
      .catch((error: unknown) => this.all.has(watch) && observer.onError(error));
    return () => {
      this.all.delete(watch);
      if (cell) this.detach(watch, cell);
    };
  }

  private async operatorOf({ owner }: Watch): Promise<string> {
    try {
      if (!this.job.isStale) return owner().id;
    } catch {
      // An upgrade may just have added the actor.
    }
    this.refreshing ??= this.job.awaitRunning().finally(() => {
      this.refreshing = undefined;
    });
    await this.refreshing;
    return owner().id;
  }

  private attach(watch: Watch, operator: string, key: string): WatchedCell {
    const cell = this.cells.get(cellField(operator, key)) ?? new WatchedCell(operator, key, this.job.clock.now);
    cell.add(watch);
    this.route(cell);
    this.cells.set(cell.field, cell);
    return cell;
  }

  private detach(watch: Watch, cell: WatchedCell): void {
    cell.remove(watch);
    if (cell.watches.size > 0) return;
    this.cells.delete(cell.field);
    this.byShard.get(this.job.shards.map.ofGroup(cell.group))?.remove(cell);
  }

  private route(cell: WatchedCell): void {
    const { job } = this;
    if (this.layout !== job.layoutSignal) {
      this.layout = job.layoutSignal;
      this.layout.addEventListener('abort', () => this.reroute(), { once: true });
    }
    cell.group = keyGroupOf(cell.key, job.shards.map.keyGroups);
    const shard = job.shards.map.ofGroup(cell.group);
    if (!this.byShard.has(shard)) this.byShard.set(shard, new ShardWatcher(new ShardView(job, shard)));
    this.byShard.get(shard)!.add(cell);
  }

  /** Moves the cells to the job's new shards and key groups. */
  private reroute(): void {
    this.byShard.clear();
    // The job's view ends the old layout before it sets the new one.
    queueMicrotask(() => {
      if (this.job.signal.aborted) return;
      for (const cell of this.cells.values()) {
        cell.invalidate();
        this.route(cell);
      }
    });
  }
}
