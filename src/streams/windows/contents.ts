import { dismissPromise } from '../../base/async/when-known.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { show } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { TerminalError } from '../../base/errors.js';
import type { Evictor, WindowEntry } from './evictors.js';
import type { Fold } from './fold.js';
import type { WindowInfo, WindowResult } from './result.js';
import { append, type Chain, concat, dropChain, itemsOf, keepOnly, type ShelfContext } from './shelf.js';

/** What windows keep of their records, and what they make of that when they fire. */
export interface Contents<Held = unknown> extends Omit<Fold<Held>, 'result'> {
  /** Emits at the event time `time`, and returns what the window still holds. A failure becomes a dead letter. */
  fire(ctx: ShelfContext, held: Held, window: WindowInfo, time: number | undefined): Held | undefined;
}

/** Turns a window's records, which are copies, into output. */
export type Evaluate = (ctx: ShelfContext, records: unknown[], window: WindowInfo, time: number | undefined) => void;

export function emitResult(ctx: ShelfContext, window: WindowInfo, value: unknown, time: number | undefined): void {
  const { key, start, end, timing } = window;
  ctx.emitAt({ key, start, end, value, timing } satisfies WindowResult<unknown>, time);
}

/** Keeps an accumulator. */
export function folded(fold: Fold): Contents {
  const { label, form, shareable, mergeable, add, addAlone, merge, drop } = fold;
  const fire: Contents['fire'] = (ctx, held, window, time) => {
    try {
      enterUserCode();
      emitResult(ctx, window, fold.result(ctx, held), time);
    } catch (error) {
      ctx.deadLetter({ ...window, accumulator: held }, error);
    }
    return held;
  };
  return { label, form, shareable, mergeable, add, addAlone, merge, drop, fire };
}

/** Keeps the records. `vet` may refuse one on arrival that would spoil every firing. */
export function recorded(evaluate: Evaluate, evictor?: Evictor, vet?: (record: unknown) => void): Contents<Chain> {
  return {
    label: 'records',
    form: 'records',
    shareable: false,
    mergeable: true,
    add(ctx, chain, record) {
      vet?.(clone(record));
      return append(ctx, chain, ctx.eventTime ?? ctx.now, clone(record));
    },
    merge: concat,
    drop: dropChain,
    fire(ctx, chain, window, time) {
      const items = itemsOf(ctx, chain);
      const entries = items.map(({ record, mark }) => ({ record: clone(record), time: mark }));
      let staying = entries;
      const succeeds = (step: () => void): boolean => {
        try {
          enterUserCode();
          step();
          return true;
        } catch (error) {
          ctx.deadLetter({ ...window, records: items.map(({ record }) => record) }, error);
          return false;
        }
      };
      const evict = (phase: keyof Evictor): void => {
        if (evictor?.[phase]) staying = keptOf(staying, evictor[phase]([...staying], window));
      };
      // Eviction holds even if the function throws, or the record that it chokes on would never leave.
      if (succeeds(() => evict('before'))) {
        const records = staying.map(({ record }) => record);
        succeeds(() => evaluate(ctx, records, window, time));
        succeeds(() => evict('after'));
      }
      if (staying.length === entries.length) return chain;
      const kept = new Set(staying);
      return keepOnly(ctx, items, (index) => kept.has(entries[index]!));
    },
  };
}

function keptOf(entries: WindowEntry<unknown>[], returned: WindowEntry<unknown>[]): WindowEntry<unknown>[] {
  dismissPromise(returned);
  const chosen = Array.isArray(returned) ? new Set(returned) : undefined;
  const kept = entries.filter((entry) => chosen?.has(entry));
  if (kept.length === chosen?.size) return kept;
  throw new TerminalError(`An evictor must return some of the entries that it was given, not ${show(returned)}.`, {
    code: 'invalid-evictor',
  });
}
