// A job that needs every kind of file in the package, and all three entry points.
import { appendFileSync } from 'node:fs';
import { actor, job, TerminalError, value } from 'keyloom';
import { kafkaSource } from 'keyloom/kafka';
import { testJob } from 'keyloom/testing';

const account = actor('account', {
  state: { balance: value(0) },
  handlers: {
    deposit(ctx, amount: number) {
      if (amount < 0) throw new TerminalError('Too little.', { code: 'negative' });
      return ctx.state.balance.update((balance) => balance + amount);
    },
    /** Only the heartbeat's thread keeps the lease meanwhile. */
    block(_ctx, ms: number) {
      appendFileSync('attempts.txt', 'attempt\n');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    },
    async inspect() {
      const imported = await Promise.all([import('keyloom'), import('keyloom/kafka'), import('keyloom/testing')]);
      return {
        isCommonJs: typeof require === 'function',
        isOneCopy:
          imported[0].TerminalError === TerminalError &&
          imported[1].kafkaSource === kafkaSource &&
          imported[2].testJob === testJob,
      };
    },
  },
});

export default job('bank', { actors: [account] });
