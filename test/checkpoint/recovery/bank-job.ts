import { actor, type Context, fileSink, fileSource, job, typed, value } from 'keyloom';
import { gated } from '../../support/memory-connectors.js';

export interface Transfer {
  id: number;
  from: number;
  to: number;
  amount: number;
}

/** A line of an account's statement. */
export interface Booking {
  transfer: number;
  account: string;
  amount: number;
  line: number;
  balance: number;
}

const state = { balance: value(0), lines: value(0) };

export const account = actor('account', {
  state,
  emits: typed<Booking>(),
  handlers: {
    transfer(ctx, transfer: Transfer) {
      ctx.emit(book(ctx, transfer.id, -transfer.amount));
      ctx.send(account, transfer.to).deposit(transfer);
    },
    deposit(ctx, transfer: Transfer) {
      ctx.emit(book(ctx, transfer.id, transfer.amount));
    },
  },
});

function book(ctx: Context<typeof state, Booking>, transfer: number, amount: number): Booking {
  const balance = ctx.state.balance.update((before) => before + amount);
  return { transfer, account: ctx.key, amount, line: ctx.state.lines.update((lines) => lines + 1), balance };
}

export default ({ input, output, gate }: Record<'input' | 'output' | 'gate', string>) => {
  const app = job('bank', { actors: [account], checkpoint: { every: 300 } });
  app
    .source('transfers', gated(fileSource<Transfer>(input), gate))
    .keyBy((transfer) => transfer.from)
    .sendTo(account, 'transfer');
  app.outputOf(account).sink('statements', fileSink(output));
  return app;
};
