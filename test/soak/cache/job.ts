// The actor that the cache workload adds to the bank: many small keys, and a few with large collections and many timers.
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, type Context, list, map, typed, value } from 'keyloom';
import { type Change, digestOf, extendHistory, type InventoryLine } from './workload.js';

const state = { history: value(0), items: list<string>(), labels: map<string, string>() };
type Inventory = Context<typeof state, InventoryLine>;

/** Reads every page, so a stale or missing one shows in the very next line of output. */
function emitLine(ctx: Inventory, cause: { number: number } | { timer: string; time: number }): void {
  const { history, items, labels } = ctx.state;
  const digest = digestOf({ history: history.get(), items: items.values(), labels: new Map(labels.entries()) });
  ctx.emit({ key: ctx.key, now: ctx.now, digest, ...cause });
}

function applyChange(ctx: Inventory, change: Change): void {
  const { history, items, labels } = ctx.state;
  history.update((before) => extendHistory(before, change.number));
  if (change.halve) {
    const kept = items.values().slice(items.size() >> 1);
    items.clear();
    for (const item of kept) items.add(item);
  }
  for (const item of change.append ?? []) items.add(item);
  for (const [key, label] of change.put ?? []) labels.set(key, label);
  for (const key of change.remove ?? []) labels.delete(key);
  for (const each of change.remind ?? [])
    ctx.timers.set(each.name, 'afterMs' in each ? { after: each.afterMs } : { eventTime: each.eventTime });
}

export const inventory = actor('inventory', {
  state,
  emits: typed<InventoryLine>(),
  // Long enough for several commits to pass, since only state that is committed and unused is evicted.
  retry: { attempts: Infinity, delay: 600 },
  handlers: {
    change(ctx, change: Change): Promise<void> | undefined {
      if (change.erase) for (const handle of Object.values(ctx.state)) handle.clear();
      else applyChange(ctx, change);
      emitLine(ctx, { number: change.number });
      if (change.trouble === 'throws once' && ctx.attempt === 1) throw new Error('This attempt must leave no trace.');
      return change.trouble === 'slow' ? sleep(80) : undefined;
    },
  },
  onTimer(ctx, { name, time }): void {
    ctx.state.history.update((before) => extendHistory(before, time));
    ctx.state.labels.delete(name);
    emitLine(ctx, { timer: name, time });
  },
});
