import { actor, bullmqSink, bullmqSource, job, redisStreamSink, redisStreamSource, value } from 'keyloom';
import type { Payment } from './ledger.js';

const account = actor('account', {
  state: { balance: value(0) },
  handlers: {
    receive(ctx, payment: Payment) {
      ctx.state.balance.update((balance) => balance + payment.amount);
      ctx.emit({ ...payment, balance: ctx.state.balance.get() });
    },
  },
});

export default function ledgerJob({ redis, through }: { redis: string; through: 'streams' | 'queues' }) {
  const app = job('ledger', { actors: [account], keyGroups: 8, checkpoint: { every: '300ms' } });
  const payments =
    through === 'queues'
      ? app.source('in', bullmqSource<Payment>('payments', { redis })).map((queued) => queued.data)
      : app
          .source('in', redisStreamSource('payments', { redis }))
          .map(({ fields }) => ({ account: fields.account!, amount: Number(fields.amount) }));
  payments.keyBy((payment) => payment.account).sendTo(account, 'receive');
  app.outputOf(account).sink('out', (through === 'queues' ? bullmqSink : redisStreamSink)('rows', { redis }));
  return app;
}
