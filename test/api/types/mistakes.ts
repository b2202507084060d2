// Must not compile. Each `// error:` is the first line of what the compiler says about the line below it.
import { actor, type Client, list, map, redisStreamSource, type Stream, tumbling, typed, value } from 'keyloom';
import { z } from 'zod';

declare const client: Client;
declare const payments: Stream<{ to: string; amount: number }>;
const processed = payments.keyBy((payment) => payment.to).process('step', { onRecord() {} });

const account = actor('account', {
  state: { balance: value(0) },
  emits: typed<{ event: string }>(),
  handlers: {
    deposit: (_ctx, amount: number) => amount,
    transfer(ctx, order: { to: string; amount: number }) {
      // error: Property 'balanse' does not exist on type '{ readonly balance: ValueState<number>; }'. Did you mean 'balance'?
      ctx.state.balanse.get();
      // error: Argument of type 'string' is not assignable to parameter of type 'number'.
      ctx.state.balance.set('5');
      // error: Cannot assign to 'balance' because it is a read-only property.
      ctx.state.balance = 5;
      // error: Property 'depsit' does not exist on type '{ readonly deposit: (amount: number) => void; readonly transfer: (order: { to: string; amount: number; }) => void; }'. Did you mean 'deposit'?
      ctx.send(account, order.to).depsit(order.amount);
      // error: Argument of type '{ to: string; amount: number; }' is not assignable to parameter of type 'number'.
      ctx.send(account, order.to).deposit(order);
      // error: Object literal may only specify known properties, but 'evnt' does not exist in type '{ event: string; }'. Did you mean to write 'event'?
      ctx.emit({ evnt: 'sent' });
      // error: Object literal may only specify known properties, and 'in' does not exist in type 'Schedule<Duration, Duration>'.
      ctx.timers.set('due', { in: '5m' });
      // error: Type '"3 dais"' is not assignable to type '"a duration, such as '10s' or '3 days'"'.
      ctx.timers.set('due', { after: '3 dais' });
    },
  },
});

// error: Property 'withdraw' does not exist on type '{ readonly deposit: (amount: number) => Promise<number>; readonly transfer: (order: { to: string; amount: number; }) => Promise<void>; }'.
await client.call(account, 'a').withdraw(5);
// error: Argument of type 'string' is not assignable to parameter of type 'number'.
await client.call(account, 'a').deposit('5');
// error: Expected 1 arguments, but got 0.
await client.call(account, 'a').deposit();
// error: Property 'amount' is missing in type '{ to: string; }' but required in type '{ to: string; amount: number; }'.
await client.send(account, 'a').transfer({ to: 'b' });
// error: Property 'total' does not exist on type '{ balance: number; }'.
(await client.state(account, 'a')).total;

// error: Argument of type '"pay"' is not assignable to parameter of type '"deposit" | "transfer"'.
payments.keyBy((payment) => payment.to).sendTo(account, 'pay');
// error: Argument of type '"deposit"' is not assignable to parameter of type '"The handler 'deposit' does not take this stream's records"'.
payments.keyBy((payment) => payment.to).sendTo(account, 'deposit');
// error: Property 'window' does not exist on type 'Stream<{ to: string; amount: number; }>'.
payments.window(tumbling('1m'));
// error: The 'this' context of type 'ProcessStream<unknown>' is not assignable to method's 'this' of type '"Only windows, joins and patterns have late records"'.
processed.late();
// error: Property 'kind' is missing in type '{ name: string; }' but required in type 'Actor<StateFields, unknown, unknown, unknown>'.
client.call({ name: 'account' }, 'a');

const checked = actor('checked', {
  inputs: { add: z.object({ n: z.number() }) },
  handlers: {
    // error: Property 'm' does not exist on type '{ n: number; }'.
    add: (_ctx, input) => input.m,
  },
});
// error: Type 'string' is not assignable to type 'number'.
await client.call(checked, 'a').add({ n: '1' });

// error: Type '{ mistake: "Options come second, as in value(undefined, { ttl })"; }' is missing the following properties from type 'StateField<unknown, unknown>': kind, ttlMs, refreshOnRead, versioning
actor('cache', { state: { page: value({ ttl: '1h' }) }, handlers: {} });
// error: Expected 0-1 arguments, but got 2.
list(undefined, { ttl: '1h' });
// error: Type 'Map<string, number>' has no properties in common with type 'StateOptions<unknown>'.
map(new Map([['a', 1]]));

// error: Argument of type '{ redis: string; }' is not assignable to parameter of type 'RedisStreamSourceOptions<{ amount: number; }> & { decode: unknown; }'.
redisStreamSource<{ amount: number }>('payments', { redis: '' });
