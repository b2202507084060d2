import { consoleSink, fileSource, job, map, pattern, typed, value } from 'keyloom';

const app = job('card-fraud');

const paymentsFile = fileSource(new URL('payments.csv', import.meta.url), {
  columns: { time: 'date', card: 'text', amount: 'number', category: 'text', country: 'text' },
});
const payments = app.source('payments', paymentsFile, { eventTime: { of: ({ time }) => time, outOfOrder: '1m' } });
const byCard = payments.keyBy(({ card }) => card);

export interface Alert {
  time: Date;
  card: string;
  reason: string;
}

// A keyed rule: each card remembers where it was last used.
const HOUR = 3_600_000;
const travel = byCard.process('travel', {
  state: { last: value<{ time: Date; country: string }>(undefined, { ttl: '1d' }) },
  emits: typed<Alert>(),
  onRecord(ctx, { time, card, country }) {
    const last = ctx.state.last.get();
    ctx.state.last.set({ time, country });
    if (last && last.country !== country && Math.abs(+time - +last.time) < HOUR) {
      ctx.emit({ time, card, reason: `used in ${last.country} and in ${country} within an hour` });
    }
  },
});

// A pattern: a thief tries a stolen card with tiny amounts before spending with it.
const probing = pattern<{ time: Date; card: string; amount: number }>()
  .begin('probes', ({ amount }) => amount < 2)
  .times(2)
  .followedBy('spend', ({ amount }) => amount >= 200)
  .within('10m');
const probed = byCard.match('probing', probing, { skip: 'past-last' }).map(({ probes, spend }): Alert => {
  const amounts = probes.map(({ amount }) => amount.toFixed(2)).join(' and ');
  return { time: spend.time, card: spend.card, reason: `tried with ${amounts}, then spent ${spend.amount}` };
});

// Broadcast rules: every card sees the same limits, and a new row replaces its category's limit.
const limitsFile = fileSource(new URL('limits.csv', import.meta.url), {
  columns: { category: 'text', limit: 'number' },
});
const limits = app.source('limits', limitsFile).broadcast({
  state: { limits: map<string, number>() },
  onRecord: (ctx, { category, limit }) => ctx.state.limits.set(category, limit),
});
const overLimit = byCard.process('over-limit', {
  broadcast: limits,
  emits: typed<Alert>(),
  onRecord(ctx, { time, card, amount, category }) {
    const limit = ctx.broadcast.limits.get(category) ?? Infinity;
    if (amount > limit) ctx.emit({ time, card, reason: `spent ${amount} on ${category}, over the limit of ${limit}` });
  },
});

const format = ({ time, card, reason }: Alert): string => `${time.toISOString().slice(11, 16)}  ${card}  ${reason}`;
travel.union(probed, overLimit).sink('alerts', consoleSink({ format }));

export default app;
