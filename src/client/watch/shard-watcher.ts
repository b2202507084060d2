import { inOrder } from '../../base/async/in-order.js';
import { Signal } from '../../base/async/signal.js';
import { TerminalError } from '../../base/errors.js';
import { randomId } from '../../base/random-id.js';
import { Fenced, type Link } from '../../storage/redis/link.js';
import type { ScriptReply, Streams } from '../../storage/redis/protocol.js';
import { decodeChanges } from '../../storage/redis/protocol-watch.js';
import { checkFormat2 } from '../request-sender.js';
import type { ShardView } from '../shard-view.js';
import type { WatchedCell } from './watched-cell.js';

/** How long Redis keeps the registration of a client that has gone silent. */
const LEASE_MS = 20_000;
/** How often the lease is renewed. The renewal is also what notices a restore. */
const RENEW_MS = 1000;
/** How long changes that were read may stay in the stream, so that one call trims many. */
const TRIM_DELAY_MS = 50;
/** Changes of this size are trimmed at once, well before the stream is full. */
const TRIM_BYTES = 128 * 1024;
const BLOCK_MS = 1000;
/** Bounds how long one call blocks Redis. */
const CELLS_PER_CALL = 500;
/** A large cell that keeps changing is read at this rate at most, so that it cannot occupy Redis. */
const REREAD_BYTES_PER_MS = 16 * 1024;
/** The bound on what the watches of all clients take in one shard. */
const MAX_SHARD_BYTES = 64 * 1024 * 1024;

/**
 * Keeps a client's watched cells of one shard registered and up to date. One loop calls watch.lua, and another waits
 * on the stream of changes. They take turns at the cells, so that changes and reads apply in the order of Redis.
 */
export class ShardWatcher {
  /** By field. */
  private readonly cells = new Map<string, WatchedCell>();
  private readonly toRead = new Set<WatchedCell>();
  /** The fields that Redis has, or is being sent. */
  private readonly sent = new Set<string>();
  /** The key group of each field that is to be unregistered. */
  private readonly toRemove = new Map<string, number>();
  private readonly changed: Signal;
  private readonly inTurn = inOrder();
  /** A second connection, because reading the stream blocks it. */
  private readonly streamLink: Link;
  /** Names the registration. It is replaced whenever Redis may have lost any of that. */
  private id = randomId(8);
  private isRegistered = false;
  /** Whether `view` has been refreshed since the id was replaced. */
  private isViewFresh = false;
  private serial = 0;
  /** The id of the last entry that was applied, which is also the number of bytes up to it. */
  private cursor = 0;
  private trimmedTo = 0;
  private nextCallAt = 0;

  constructor(private readonly view: ShardView) {
    this.streamLink = view.job.linkTo(view.shard);
    this.changed = new Signal(view.signal);
    void this.repeat(() => this.call());
    void this.repeat(() => this.readStream());
  }

  /** Registers the cell if it is new, and reads it. */
  add(cell: WatchedCell): void {
    this.cells.set(cell.field, cell);
    this.toRemove.delete(cell.field);
    this.toRead.add(cell);
    this.changed.raise();
  }

  remove(cell: WatchedCell): void {
    this.cells.delete(cell.field);
    this.toRead.delete(cell);
    if (this.sent.has(cell.field)) this.toRemove.set(cell.field, cell.group);
    this.changed.raise();
  }

  /** Resolves once the removed cells are unregistered. */
  flush(): Promise<void> {
    return this.changed.until(() => this.toRemove.size === 0);
  }

  private async repeat(step: () => Promise<void>): Promise<void> {
    // Once the client is closed or the shards have changed, `Watches` ends or moves the cells.
    while (!this.view.signal.aborted) {
      try {
        await step();
      } catch (error) {
        if (this.view.signal.aborted) return;
        // Links retry transient errors, so any other than `Fenced` is permanent.
        if (!(error instanceof Fenced)) for (const cell of this.cells.values()) cell.fail(error);
        await this.inTurn(async () => this.startOver());
      }
    }
  }

  /** Abandons the registration, which Redis has lost or will let expire, and reads every cell under a new one. */
  private startOver(): void {
    this.id = randomId(8);
    this.isRegistered = false;
    this.isViewFresh = false;
    this.cursor = 0;
    this.trimmedTo = 0;
    this.sent.clear();
    this.toRemove.clear();
    for (const cell of this.cells.values()) this.invalidate(cell);
    this.changed.raise();
  }

  private async call(): Promise<void> {
    const { view } = this;
    while (this.toRead.size + this.toRemove.size === 0) {
      const waitMs = this.isRegistered ? this.nextCallAt - performance.now() : undefined;
      if (waitMs !== undefined && waitMs <= 0) break;
      await this.changed.next(waitMs);
    }
    if (!this.isViewFresh) await view.awaitRunning();
    this.isViewFresh = true;
    // Only the home shard shows that this one was abandoned, or that an upgrade has changed the declarations.
    if (view.job.isStale) await view.job.awaitRunning();
    checkFormat2(view.job, 'tell clients of changes to a key');
    await this.inTurn(() => this.exchange());
    this.changed.raise();
  }

  private async exchange(): Promise<void> {
    const { view, cursor } = this;
    const removed = firstOf(this.toRemove).map(([field, group]) => ({ field, group }));
    const wanted = firstOf(this.toRead);
    const reads = wanted.map((cell) => cell.beginRead());
    for (const { field } of wanted) this.sent.add(field);
    const lease = { watcher: this.id, serial: ++this.serial, isNew: !this.isRegistered, leaseMs: LEASE_MS };
    const reply = await view.link.run(
      'watch',
      { ...lease, history: view.history, cursor, maxBytes: MAX_SHARD_BYTES, removed, wanted },
      view.server,
    );
    view.signal.throwIfAborted();
    if (reply.answer === 'unknown') throw new Fenced('Redis has lost the registration');
    this.isRegistered = reply.answer === 'registered';
    this.trimmedTo = cursor;
    this.nextCallAt = performance.now() + RENEW_MS;
    for (const { field } of removed) {
      this.sent.delete(field);
      this.toRemove.delete(field);
    }
    this.catchUp(reply);
    for (const [at, read] of reply.cells.entries()) {
      const cell = wanted[at]!;
      if (read) reads[at]!(read);
      else cell.fail(shardIsFull(view.job.name));
      if (!cell.needsRead) this.toRead.delete(cell);
    }
  }

  /** Applies the changes that precede a call's reads. */
  private catchUp({ entries, written }: ScriptReply<'watch'>): void {
    for (const { id, changes } of entries) this.apply(id, changes);
    this.advance(written, 0);
  }

  private async readStream(): Promise<void> {
    await this.changed.until(() => this.isRegistered);
    const { id, cursor, streamLink } = this;
    const { server } = this.view;
    const streams = (await streamLink.call((redis) => {
      // On another server the same ids may stand for other changes.
      if (streamLink.server !== server) return Promise.resolve(undefined);
      return redis.callBuffer('XREAD', 'BLOCK', BLOCK_MS, 'STREAMS', streamLink.keys.changes(id), `0-${cursor}`);
    })) as Streams | null | undefined;
    if (streams === undefined) return this.changed.next(RENEW_MS);
    await this.inTurn(async () => {
      if (id !== this.id || this.view.signal.aborted) return;
      for (const [, entries] of streams ?? []) for (const [at, fields] of entries) this.apply(String(at), fields[1]!);
    });
  }

  private apply(id: string, entry: Buffer): void {
    if (!this.advance(Number(id.slice(2)), entry.length)) return;
    for (const { field, head } of decodeChanges(entry)) {
      const cell = this.cells.get(field);
      if (cell && head) cell.onHead(head);
      else if (cell) this.readAgain(cell);
    }
  }

  /** Moves the cursor to the end of an entry. Returns whether the entry is the next one, and so can be applied. */
  private advance(end: number, bytes: number): boolean {
    if (end <= this.cursor) return false;
    const isNext = end - bytes === this.cursor;
    this.cursor = end;
    if (!isNext) for (const cell of this.cells.values()) this.invalidate(cell);
    const trimAt = end - this.trimmedTo > TRIM_BYTES ? 0 : performance.now() + TRIM_DELAY_MS;
    if (trimAt < this.nextCallAt) {
      this.nextCallAt = trimAt;
      this.changed.raise();
    }
    return isNext;
  }

  private readAgain(cell: WatchedCell): void {
    // Without a copy, a read is on its way already.
    if (!cell.hasCopy) return;
    const waitMs = cell.lastRead.at + cell.lastRead.bytes / REREAD_BYTES_PER_MS - performance.now();
    if (waitMs < 1) {
      this.invalidate(cell);
      return;
    }
    cell.invalidate();
    setTimeout(() => this.cells.get(cell.field) === cell && !cell.hasCopy && this.invalidate(cell), waitMs).unref();
  }

  private invalidate(cell: WatchedCell): void {
    cell.invalidate();
    this.toRead.add(cell);
    this.changed.raise();
  }
}

function firstOf<T>(items: Iterable<T>): T[] {
  const first: T[] = [];
  for (const item of items) if (first.push(item) === CELLS_PER_CALL) break;
  return first;
}

function shardIsFull(job: string): TerminalError {
  return new TerminalError(
    `The watches of the job '${job}' take ${MAX_SHARD_BYTES / 2 ** 20} MiB in one shard of Redis, which is the limit: end some first.`,
    { code: 'too-many-watchers' },
  );
}
