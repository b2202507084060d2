import { actor, type JobOptions, job, list, map, TerminalError, value } from 'keyloom';
import { z } from 'zod';

/** A job of one actor, and the switches that make its handlers fail or wait. */
export function bank(options: JobOptions = {}) {
  const control = { isBroken: true, messageIds: [] as string[], held: 0, release: () => {} };
  const released = new Promise<void>((resolve) => {
    control.release = resolve;
  });
  const account = actor('account', {
    state: { balance: value(0), recent: list<unknown>(), payees: map<string, number>() },
    retry: { attempts: 1 },
    inputs: { deposit: z.number() },
    handlers: {
      deposit: (ctx, amount: number) => ctx.state.balance.update((balance) => balance + amount),
      withdraw() {
        throw new TerminalError('Not enough money.', { code: 'insufficient-funds' });
      },
      refuseAs(_, code: string) {
        throw new TerminalError('No.', { code });
      },
      echo: (ctx, input: unknown) => ({ key: ctx.key, input }),
      note: (ctx, input: unknown) => ctx.state.recent.add(input),
      fragile(ctx, input: unknown) {
        control.messageIds.push(ctx.messageId);
        if (control.isBroken) throw new RangeError(`Broken on ${input}.`);
        ctx.state.recent.add(input);
      },
      async hold() {
        control.held++;
        await released;
      },
      remind: (ctx) => ctx.timers.set('statement', { at: Date.UTC(2100, 0), every: '1d' }),
      exotic: () => ({
        big: 2n ** 64n,
        bytes: Buffer.from('hi'),
        dates: [new Date(0), new Date('never')],
        named: new Map([['a', 1]]),
        numbered: new Map([[1, 'a']]),
        set: new Set([1]),
        far: -Infinity,
        nothing: undefined,
      }),
    },
    onTimer() {
      throw new TerminalError('No statement.');
    },
  });
  return { app: job('bank', { keyGroups: 8, ...options, actors: [account] }), account, control };
}
