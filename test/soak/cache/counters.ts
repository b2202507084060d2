// Counts what a worker's cache and journals do, by wrapping their methods. A rename in `src` is a type error here.
import { Uploader } from '../../../src/checkpoint/uploader.js';
import { CellCache } from '../../../src/engine/cache/cell-cache.js';
import { HeadCache } from '../../../src/engine/cache/head-cache.js';
import { KeyCell } from '../../../src/engine/key-cell.js';
import type { CacheEvent } from '../coverage.js';

/** Calls `count` for each such event in this process from now on. */
export function watchCache(count: (event: CacheEvent, times?: number) => void): void {
  watchEvictions(count);
  watchReloads(count);

  const deferWrite = HeadCache.prototype.defer;
  HeadCache.prototype.defer = function (...args) {
    count('deferred writes');
    return deferWrite.apply(this, args);
  };

  const spill = Uploader.prototype.spill;
  Uploader.prototype.spill = async function () {
    await spill.call(this);
    count('journal spills');
  };
}

function watchEvictions(count: (event: CacheEvent, times?: number) => void): void {
  const evict = CellCache.prototype.evict;
  CellCache.prototype.evict = function (iterable) {
    const groups = [...iterable];
    const operators = groups.flatMap((group) => [...group.operators.values()]);
    const countCells = (): number => operators.reduce((sum, { cells }) => sum + cells.size, 0);
    const before = countCells();
    evict.call(this, groups);
    count('cells evicted', before - countCells());
  };

  const evictOld = HeadCache.prototype.evictOld;
  HeadCache.prototype.evictOld = function (...args) {
    const freedBytes = evictOld.apply(this, args);
    if (freedBytes > 0) count('head cache evictions');
    return freedBytes;
  };

  const evictState = KeyCell.prototype.evictState;
  KeyCell.prototype.evictState = function () {
    count('stalled cells evicted');
    return evictState.call(this);
  };
}

/** A reload fetches stored state that this owner of the key group has had in memory. A load after a takeover is none. */
function watchReloads(count: (event: CacheEvent) => void): void {
  const keysSeen = new WeakMap<object, Set<string>>();
  const keysSeenByOperatorOf = ({ host }: KeyCell): Set<string> =>
    keysSeen.get(host) ?? keysSeen.set(host, new Set()).get(host)!;

  const written = CellCache.prototype.written;
  CellCache.prototype.written = function (cell, head) {
    keysSeenByOperatorOf(cell).add(cell.key);
    return written.call(this, cell, head);
  };

  const loaded = CellCache.prototype.loaded;
  CellCache.prototype.loaded = function (cell, head) {
    const keys = keysSeenByOperatorOf(cell);
    if (head && keys.has(cell.key)) count(cell.isSmall ? 'small cells reloaded' : 'large cells reloaded');
    keys.add(cell.key);
    return loaded.call(this, cell, head);
  };
}
