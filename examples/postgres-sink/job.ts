import { job, redisStreamSource, value } from 'keyloom';
import { postgresSink } from './postgres-sink.js';

const app = job('ledger', { checkpoint: { every: '1s' } });

app
  .source('payments', redisStreamSource('payments', { redis: process.env.PAYMENTS_REDIS! }))
  .keyBy((entry) => entry.fields.account!)
  .process('balances', {
    state: { balance: value(0) },
    onRecord(ctx, entry) {
      const amount = Number(entry.fields.amount);
      ctx.state.balance.update((balance) => balance + amount);
      ctx.emit({ account: ctx.key, amount, balance: ctx.state.balance.get() });
    },
  })
  .sink(
    'rows',
    postgresSink({ url: process.env.DATABASE_URL!, table: 'ledger', columns: ['account', 'amount', 'balance'] }),
  );

export default app;
