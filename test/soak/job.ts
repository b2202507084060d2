// The job under test: a bank with transfers in cycles, timers, two levels of windows, and deposits from clients.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  actor,
  type Context,
  fileSink,
  type Job,
  job,
  list,
  map,
  type Source,
  session,
  sum,
  tumbling,
  typed,
  value,
} from 'keyloom';
import { inventory } from './cache/job.js';
import { changeAt, eventTimeOf } from './cache/workload.js';
import { SERVICE_ACTORS } from './services/job.js';
import { taskAt, WAVE_SIZE } from './services/workload.js';
import {
  type Booking,
  bookingId,
  depositId,
  JOB,
  type Origin,
  OUT_OF_ORDER_MS,
  regionOf,
  SESSION_GAP_MS,
  SPLITS,
  TOTAL_EVERY_MS,
  type Transfer,
  transferAt,
  type WorkloadName,
} from './workload.js';

/** How much of the input may be read, as the driver writes it to the file `gate`. */
export interface Gate {
  /** Of each split. */
  transfers: number;
  changes: number;
  tasks: number;
  isFinal: boolean;
}

interface Leg {
  transfer: Transfer;
  stop: number;
  amount: number;
}

const BATCH_SIZES = { transfers: 25, changes: 500, tasks: WAVE_SIZE };

/** Read before the worker's clock is set wrong. */
const trueNow = Date.now;

const state = { balance: value(0), lines: value(0), deposits: list<string>(), held: map<string, Leg>() };
type Account = Context<typeof state, Booking>;

function book(ctx: Account, id: string, amount: number, origin?: Origin): { line: number; balance: number } {
  const balance = ctx.state.balance.update((before) => before + amount);
  const line = ctx.state.lines.update((before) => before + 1);
  ctx.emit({ id, account: ctx.key, amount, line, balance, now: ctx.now, trueNow: trueNow(), ...origin });
  return { line, balance };
}

function passOn(ctx: Account, { transfer, stop, amount }: Leg, origin?: Origin): void {
  const { line } = book(ctx, bookingId(transfer, stop, 'out'), -amount, origin);
  const leg = { transfer, stop: stop + 1, amount, sender: `account-${ctx.key}`, serial: line };
  ctx.send(account, transfer.stops[stop + 1]!.account).receive(leg);
}

export const account = actor('account', {
  state,
  emits: typed<Booking>(),
  retry: { attempts: Infinity, delay: 30 },
  handlers: {
    begin(ctx, transfer: Transfer): void {
      const origin = { sender: `split-${transfer.split}`, serial: transfer.number };
      passOn(ctx, { transfer, stop: 0, amount: transfer.amount }, origin);
    },
    receive(ctx, { transfer, stop, amount, sender, serial }: Leg & Origin): Promise<void> | undefined {
      const { holdMs, trouble } = transfer.stops[stop]!;
      book(ctx, bookingId(transfer, stop, 'in'), amount, { sender, serial });
      if (stop === transfer.stops.length - 1) return;
      const onward = { transfer, stop, amount: amount - 1 };
      if (holdMs === undefined) {
        passOn(ctx, onward);
      } else {
        const name = bookingId(transfer, stop, 'out');
        ctx.state.held.set(name, onward);
        ctx.timers.set(name, { after: holdMs });
      }
      if (trouble === 'throws once' && ctx.attempt === 1) throw new Error('This attempt must leave no trace.');
      return trouble === 'slow' ? sleep(80) : undefined;
    },
    deposit(ctx, { amount, ...origin }: Origin & { amount: number }) {
      ctx.state.deposits.add(depositId(origin));
      return book(ctx, depositId(origin), amount, origin);
    },
  },
  onTimer(ctx, { name }): void {
    const leg = ctx.state.held.get(name);
    ctx.state.held.delete(name);
    if (leg) passOn(ctx, leg);
    else book(ctx, `stray timer ${name}`, 0);
  },
});

/** A source that gives as many records of each split as the gate's entry `kind` allows. */
function gated<T>(
  gateFile: string,
  splits: string[],
  kind: keyof typeof BATCH_SIZES,
  recordAt: (split: string, position: number) => T,
): Source<T, number> {
  return {
    bounded: true,
    splits: async () => splits,
    async open(split, from = 0, { signal }) {
      let position = from;
      return {
        async read() {
          for (;;) {
            const gate: Gate = JSON.parse(readFileSync(gateFile, 'utf8'));
            const length = Math.min(gate[kind] - position, BATCH_SIZES[kind]);
            if (length > 0) {
              const records = Array.from({ length }, () => recordAt(split, position++));
              return { records, position };
            }
            if (gate.isFinal) return undefined;
            await sleep(100, undefined, { signal });
          }
        },
        close: async () => {},
      };
    },
  };
}

/** `folder` holds the gate and the output. */
export function soakJob(workload: WorkloadName, seed: string, folder: string): Job {
  const checkpoint = { every: 300, minPause: 100 };
  const actors = workload === 'cache' ? [account, inventory] : [account, ...Object.values(SERVICE_ACTORS)];
  const app = job(JOB, { actors, keyGroups: 6, checkpoint });
  const gateFile = join(folder, 'gate');
  const transfers = gated(gateFile, SPLITS, 'transfers', (split, position) => transferAt(seed, split, position));
  const byPayer = app
    .source('transfers', transfers, {
      eventTime: { of: ({ time }) => time, outOfOrder: OUT_OF_ORDER_MS },
    })
    .keyBy(({ stops }) => stops[0]!.account);
  byPayer.sendTo(account, 'begin');
  app.outputOf(account).sink('statements', fileSink(join(folder, 'statements')));

  const sessions = byPayer.window(session(SESSION_GAP_MS)).aggregate(
    'sessions',
    sum(({ amount }) => amount),
  );
  const totals = sessions
    .keyBy(({ key }) => regionOf(key))
    .window(tumbling(TOTAL_EVERY_MS))
    .aggregate(
      'totals',
      sum(({ value }) => value),
    );
  sessions.union(totals).sink('windows', fileSink(join(folder, 'windows')));
  totals.sink('early', fileSink(join(folder, 'early')), { delivery: 'on-commit' });

  if (workload === 'cache') {
    const changes = gated(gateFile, ['changes'], 'changes', (_, position) => changeAt(seed, position));
    app
      .source('changes', changes, { eventTime: { of: ({ number }) => eventTimeOf(number), outOfOrder: 0 } })
      .keyBy(({ key }) => key)
      .sendTo(inventory, 'change');
    app.outputOf(inventory).sink('inventory-lines', fileSink(join(folder, 'inventory')));
  } else {
    const { payment, mailer, gateway, inbox } = SERVICE_ACTORS;
    const tasks = app.source(
      'tasks',
      gated(gateFile, ['tasks'], 'tasks', (_, position) => taskAt(seed, position)),
    );
    // A full key would pause this source, so only the client sends to the inbox.
    for (const service of [payment, mailer, gateway])
      tasks
        .filter((task) => task.actor === service.name)
        .keyBy(({ key }) => key)
        .sendTo(service, 'perform');
    app
      .outputOf(payment)
      .union(app.outputOf(mailer), app.outputOf(gateway), app.outputOf(inbox))
      .sink('service-lines', fileSink(join(folder, 'services')));
  }
  return app;
}
