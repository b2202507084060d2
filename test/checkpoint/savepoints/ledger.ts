import { actor, count, type Job, job, type Sink, type Source, session, typed, value } from 'keyloom';
import { arraySink, arraySource } from '../../support/memory-connectors.js';

export interface Visit {
  user: string;
  time: number;
}

export interface Session {
  key: string;
  start: number;
  end: number;
  value: number;
}

export const GAP_MS = 1000;

export const account = actor('account', {
  state: { balance: value(0) },
  emits: typed<string>(),
  handlers: {
    deposit(ctx, amount: number) {
      ctx.state.balance.set(ctx.state.balance.get() + amount);
      return ctx.state.balance.get();
    },
  },
});

/** A job with an actor, and sessions over a source that grows as the test pushes to `visits`. */
export class Ledger {
  readonly visits: Visit[] = [];
  readonly sessions: Session[] = [];
  /** The last position that the source was told is safe. */
  acknowledged = 0;
  /** While this is pending, the sink takes nothing. */
  sinkWaits: Promise<unknown> | undefined;

  job(keyGroups = 8, sink: Sink<Session> = this.sink()): Job {
    const app = job('ledger', { actors: [account], keyGroups, checkpoint: { every: '1h' } });
    app
      .source('visits', this.source(), { eventTime: { of: (visit) => visit.time, unit: 'ms' } })
      .keyBy((visit) => visit.user)
      .window(session(GAP_MS))
      .aggregate('sessions', count())
      .map(({ key, start, end, value }) => ({ key, start, end, value }))
      .sink('out', sink);
    return app;
  }

  visit(user: string, ...times: number[]): void {
    for (const time of times) this.visits.push({ user, time });
  }

  private source(): Source<Visit, number> {
    const source = arraySource({ only: this.visits }, { bounded: false });
    return {
      ...source,
      open: async (...args) => ({
        ...(await source.open(...args)),
        checkpointed: async (position) => {
          this.acknowledged = position;
        },
      }),
    };
  }

  /** Like a file sink, it shows nothing until it is closed. */
  private sink(): Sink<Session> {
    return {
      open: async (context) => {
        const held = arraySink<Session>();
        const writer = await held.open(context);
        return {
          write: async (batch) => {
            await this.sinkWaits;
            await writer.write(batch);
          },
          close: async () => void this.sessions.push(...held.records.splice(0)),
        };
      },
    };
  }
}
