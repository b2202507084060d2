import { actor, type Job, type JobOptions, job, list, value } from 'keyloom';

/** Three releases of one job. The second adds a handler and an actor, and the third keeps the balance in cents. */
const log = list<string>();

export const v1 = actor('account', {
  state: { balance: value(0), log },
  handlers: {
    deposit: (ctx, euros: number) => ctx.state.balance.update((balance) => balance + euros),
    note: (ctx, text: string) => ctx.state.log.add(text),
    release: (): number => 1,
  },
});

export const audit = actor('audit', {
  state: { seen: list<number>() },
  handlers: {
    see(ctx, n: number) {
      ctx.state.seen.add(n);
      return ctx.state.seen.values();
    },
  },
});

export const v2 = actor('account', {
  state: { balance: value(0), log },
  handlers: {
    deposit: (ctx, euros: number) => ctx.state.balance.update((balance) => balance + euros),
    note: (ctx, text: string) => ctx.state.log.add(text),
    shout: (ctx, text: string) => ctx.state.log.add(text.toUpperCase()),
    release: (): number => 2,
  },
});

export const v3 = actor('account', {
  state: { balance: value({ cents: 0 }, { version: 2, migrate: (euros: number) => ({ cents: 100 * euros }) }), log },
  handlers: {
    deposit: (ctx, euros: number) =>
      ctx.state.balance.update(({ cents }) => ({ cents: cents + 100 * euros })).cents / 100,
    note: (ctx, text: string) => ctx.state.log.add(text),
    shout: (ctx, text: string) => ctx.state.log.add(text.toUpperCase()),
    release: (): number => 3,
  },
});

export default function shop({ release, ...options }: { release: 1 | 2 | 3 } & JobOptions): Job {
  const actors = [[v1], [v2, audit], [v3, audit]][release - 1];
  return job('shop', { actors, keyGroups: 8, checkpoint: { every: 200 }, ...options });
}
