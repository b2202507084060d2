// Only compiled, never run.
import { actor, type Client, type Job, job, list, map, type Stream, value } from 'keyloom';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

declare const client: Client;

export const account = actor('account', {
  state: { balance: value(0), recent: list<number>(), payees: map<string, Date>(), note: value<string>() },
  inputs: {
    schedule: z.object({ on: z.string().transform((text) => new Date(text)) }),
    withdraw: z.number().default(1),
  },
  handlers: {
    deposit: (ctx, amount: number) => ctx.state.balance.update((balance) => balance + amount),
    async close(ctx) {
      ctx.send(account, 'bank').deposit(ctx.state.balance.get());
      ctx.send(account, 'bank').schedule({ on: '2025-01-01' });
      return 'closed' as const;
    },
    schedule(_ctx, input) {
      expectTypeOf(input).toEqualTypeOf<{ on: Date }>();
      return input.on;
    },
    withdraw: async (_ctx, amount: number) => amount > 0,
  },
});

const caller = client.call(account, 'a');
expectTypeOf(caller.deposit).toEqualTypeOf<(amount: number) => Promise<number>>();
expectTypeOf(caller.close).toEqualTypeOf<() => Promise<'closed'>>();
expectTypeOf(caller.schedule).toEqualTypeOf<(input: { on: string }) => Promise<Date>>();
expectTypeOf(caller.withdraw).toEqualTypeOf<(input?: number) => Promise<boolean>>();
expectTypeOf(client.send(account, 'a').deposit(1)).toEqualTypeOf<Promise<void>>();
expectTypeOf(await client.state(account, 'a')).toEqualTypeOf<{
  balance: number;
  recent: number[];
  payees: Map<string, Date>;
  note: string | undefined;
}>();

const app: Job = job('bank', { actors: [account] });
declare const amounts: Stream<number>;
for (const handler of ['deposit', 'withdraw', 'close'] as const) amounts.keyBy(String).sendTo(account, handler);

app
  .source('in', {
    bounded: true,
    splits: async () => ['all'],
    async open() {
      return {
        async read() {
          return { records: [{ n: 1 }], position: 1 };
        },
        async close() {},
      };
    },
  })
  .map((record) => expectTypeOf(record).toEqualTypeOf<{ n: number }>());

// A handler may return a send to its own actor, or to one that sends back.
const countdown = actor('countdown', {
  state: { left: value(0) },
  handlers: {
    tick: (ctx, left: number) => ctx.send(countdown, ctx.key).tick(left - 1),
    async later(ctx, left: number) {
      return ctx.send(countdown, ctx.key).later(left);
    },
    serve: (ctx) => ctx.send(partner, ctx.key).answer('ping'),
    left: (ctx) => ctx.state.left.get(),
  },
  onTimer: (ctx) => ctx.send(countdown, ctx.key).tick(ctx.state.left.get()),
});
const partner = actor('partner', {
  inputs: { answer: z.string(), again: z.number() },
  handlers: {
    answer: (ctx, _text) => ctx.send(countdown, ctx.key).serve(),
    again: (ctx, times) => ctx.send(partner, ctx.key).again(times - 1),
  },
  onTimer: async (ctx, timer) => ctx.send(partner, ctx.key).answer(timer.name),
});
expectTypeOf(client.call(countdown, 'a').tick).toEqualTypeOf<(left: number) => Promise<void>>();
expectTypeOf(client.call(countdown, 'a').left).toEqualTypeOf<() => Promise<number>>();
expectTypeOf(client.call(partner, 'a').again).toEqualTypeOf<(input: number) => Promise<void>>();
