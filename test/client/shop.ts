import {
  actor,
  calendarDays,
  count,
  countWindow,
  globalWindow,
  type JobOptions,
  job,
  list,
  map,
  pattern,
  type Sink,
  type Source,
  type Stream,
  session,
  sliding,
  TerminalError,
  tumbling,
  value,
} from 'keyloom';

export interface Visit {
  customer: string;
  note: string;
  time: number;
}

const hang = (signal: AbortSignal): Promise<never> =>
  new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));

export const account = actor('account', {
  state: { note: value(''), notes: list<string>(), byNumber: map<number, string>(), fading: value('', { ttl: '1h' }) },
  timeout: '1h',
  handlers: {
    open(ctx, note: string) {
      ctx.state.note.set(note);
      ctx.state.fading.set(note);
      // Enough to need pages besides the head.
      for (let at = 0; at < 70; at++) {
        ctx.state.notes.add(note);
        ctx.state.byNumber.set(at, note);
      }
      ctx.timers.set(note, { after: '1h' });
      return note.length;
    },
    refuse(_ctx, note: string) {
      throw new TerminalError(`Refused: ${note}`);
    },
    hang: (ctx, _note: string) => hang(ctx.signal),
  },
  onTimer() {},
});

export const webhook = actor('webhook', {
  retry: { attempts: 100, delay: '1h', maxDelay: '1h' },
  rateLimit: { max: 10, per: '1h' },
  handlers: {
    deliver(_ctx, note: string) {
      throw new Error(`Could not deliver ${note}`);
    },
  },
});

export const mailer = actor('mailer', { handlers: { mail: (_ctx, _note: string) => {} } });

/** The steps of `shop` that hold something for a customer with the visits of `visitsOf`. */
export const STEPS = [
  ...['count-window', 'daily', 'deduplicate', 'global', 'interval-join', 'pattern', 'process', 'processing-time'],
  ...['reduce', 'session', 'sliding', 'tumbling', 'window-join'],
];

export function visitsOf(customer: string): Visit[] {
  return [1000, 2000, 3000].map((time) => ({ customer, note: `note of ${customer} at ${time}`, time }));
}

/** A job with every kind of keyed step. Its sink gets `{ step, result }`. */
export function shop(source: Source<Visit, number>, sink: Sink<unknown>, options: JobOptions = {}) {
  const app = job('shop', { actors: [account, webhook, mailer], keyGroups: 6, ...options });
  const visits = app.source('visits', source, { eventTime: { of: ({ time }) => time } });
  const keyed = visits.keyBy(({ customer }) => customer);
  const notes = (records: readonly Visit[]): string[] => records.map(({ note }) => note);
  const pair = (left: Visit, right: Visit): string[] => notes([left, right]);
  const seen = visits.broadcast({
    state: { visits: value(0) },
    onRecord: (ctx) => ctx.state.visits.update((visits) => visits + 1),
  });
  const located = visits.mapAsync('locate', async (visit) => visit).keyBy(({ customer }) => customer);
  const fourVisits = pattern<Visit>()
    .begin('first', () => true)
    .times(3)
    .followedBy('last', () => true)
    .within('30d');
  const results: Record<string, Stream<unknown>> = {
    process: keyed.process('process', {
      broadcast: seen,
      state: { notes: list<string>() },
      onRecord(ctx, { note }) {
        ctx.state.notes.add(note);
        ctx.timers.set('sum-up', { eventTime: 100_000 });
      },
      onTimer: (ctx) => ctx.emit(ctx.state.notes.values()),
    }),
    reduce: located.reduce('reduce', (all, visit) => ({ ...visit, note: `${all.note}, ${visit.note}` })),
    deduplicate: keyed.deduplicate('deduplicate', { ttl: '1h' }),
    tumbling: keyed.window(tumbling('1m')).aggregate('tumbling', count()),
    sliding: keyed.window(sliding('2m', '1m')).process('sliding', notes),
    session: keyed.window(session('1m')).process('session', notes),
    daily: keyed.window(calendarDays('Europe/Berlin')).reduce('daily', (_, visit) => visit),
    countWindow: keyed.window(countWindow(4)).process('count-window', notes),
    global: keyed.window(globalWindow()).process('global', notes),
    processingTime: keyed.window(session('1h', { time: 'processing-time' })).process('processing-time', notes),
    windowJoin: keyed.windowJoin('window-join', keyed, tumbling('1m'), pair),
    intervalJoin: keyed.intervalJoin('interval-join', keyed, { lower: 1, upper: '30d' }, pair),
    pattern: keyed.match('pattern', fourVisits),
  };
  const [first, ...others] = Object.entries(results).map(([step, stream]) =>
    stream.map((result) => ({ step, result })),
  );
  first!.union(...others).sink('results', sink);
  return app;
}
