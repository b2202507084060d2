import { actor, aggregating, type Client, count, job, list, map, value } from 'keyloom';

export const order = actor('order', {
  state: {
    status: value('new'),
    total: value({ cents: 0 }),
    brief: value(0, { ttl: 1 }),
    lines: list<string>(),
    seats: map<number, number>(),
    changes: aggregating(count()),
  },
  handlers: {
    place: ({ state }, cents: number) => state.total.set({ cents }),
    pay: ({ state }) => state.status.set('paid'),
    addLines({ state }, { lines, chars }: { lines: number; chars: number }) {
      for (let at = 0; at < lines; at++) state.lines.add('x'.repeat(chars));
    },
    /** Gives every seat the same number, which writes many pages. */
    reseat({ state }, round: number) {
      for (let seat = 0; seat < 200; seat++) state.seats.set(seat, round);
    },
    glance: ({ state }) => state.brief.set(1),
    remind: (ctx) => ctx.timers.set('remind', { after: '1d' }),
    close: (ctx) => ctx.clear(),
  },
  onTimer() {},
});

export const shop = (keyGroups = 4) => job('shop', { actors: [order], keyGroups });

export const keysUpTo = (count: number, prefix = 'k'): string[] =>
  Array.from({ length: count }, (_, at) => `${prefix}${at}`);

/** Places an order under each key, of as many cents as its index. */
export async function place(client: Pick<Client, 'call'>, keys: string[]): Promise<void> {
  await Promise.all(keys.map((key, at) => client.call(order, key).place(at)));
}

export async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const found: T[] = [];
  for await (const item of items) found.push(item);
  return found;
}

export const sortedKeys = (found: { key: string }[]): string[] => found.map(({ key }) => key).sort();
