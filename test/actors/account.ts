import { actor, aggregating, average, list, map, reducing, value } from 'keyloom';

/** An actor with state of every kind. */
export const accountWith = (plan: string) =>
  actor('account', {
    state: {
      plan: value(plan),
      limits: value({ daily: 10n, since: new Date(5), tags: new Set(['new']) }),
      owner: value<string>(),
      code: value('none', { ttl: '1h' }),
      recent: list<number>(),
      byDay: map<string, number>(),
      total: reducing<number>((a, b) => a + b),
      mean: aggregating(average((cents: number) => cents)),
    },
    handlers: {
      deposit({ state }, cents: number) {
        state.code.set('1234');
        state.recent.add(cents);
        state.byDay.set('monday', cents);
        state.total.add(cents);
        state.mean.add(cents);
        return state.total.get()!;
      },
    },
  });

export type Account = ReturnType<typeof accountWith>;
