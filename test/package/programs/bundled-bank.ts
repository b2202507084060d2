// What the bundled worker and the bundled client share.
import { existsSync, writeSync } from 'node:fs';
import { actor, TerminalError, value } from 'keyloom';

export const account = actor('account', {
  state: { balance: value(0), reminders: value(0) },
  handlers: {
    deposit(ctx, amount: number) {
      if (amount < 0) throw new TerminalError('Too little.', { code: 'negative' });
      return ctx.state.balance.update((balance) => balance + amount);
    },
    remind(ctx) {
      ctx.timers.set('reminder', { after: '200ms' });
    },
    /** Blocks the main thread until the file exists. */
    block(_ctx, file: string) {
      writeSync(1, '{"blocked":true}\n');
      while (!existsSync(file)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
    },
    crash() {
      process.exit(3);
    },
  },
  onTimer(ctx) {
    ctx.state.reminders.update((reminders) => reminders + 1);
  },
});
