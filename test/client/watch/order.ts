import { actor, type JobOptions, job, list, map, value } from 'keyloom';
import { onTestFinished } from 'vitest';

export const order = actor('order', {
  state: {
    status: value('new'),
    notes: list<string>(),
    items: map<string, number>(),
    code: value<string | undefined>(undefined, { ttl: '1500ms' }),
  },
  retry: { attempts: 1000, delay: '1h' },
  handlers: {
    set: (ctx, status: string) => ctx.state.status.set(status),
    note(ctx, notes: string[]) {
      for (const note of notes) ctx.state.notes.add(note);
    },
    put: (ctx, [item, count]: [string, number]) => ctx.state.items.set(item, count),
    forgetNotes: (ctx) => ctx.state.notes.clear(),
    issue: (ctx, code: string) => ctx.state.code.set(code),
    expireIn: (ctx, after: string) => ctx.timers.set('expire', { after }),
    close: (ctx) => ctx.clear(),
    fail(_ctx, _padding: string): void {
      throw new Error('The provider is down.');
    },
  },
  onTimer: (ctx) => ctx.state.status.set('expired'),
});

export const shop = (options: JobOptions = {}) =>
  job('shop', { actors: [order], keyGroups: 4, checkpoint: { every: '1h' }, ...options });

/** Reads a watch in the background until the test ends. */
export function collect<T>(states: AsyncIterable<T>): T[] {
  const seen: T[] = [];
  const iterator = states[Symbol.asyncIterator]();
  const reading = (async () => {
    for await (const state of { [Symbol.asyncIterator]: () => iterator }) seen.push(state);
  })();
  reading.catch(() => {});
  onTestFinished(async () => {
    await iterator.return!();
    await reading;
  });
  return seen;
}
