// Jobs for two versions of Keyloom to share. Each function is given the package to make its job with.

export const tillOf = ({ actor, list, value }) =>
  actor('till', {
    state: { taken: list(), rings: value(0) },
    handlers: {
      take(ctx, n) {
        ctx.state.taken.add(n);
        ctx.timers.set(`ring ${n}`, { after: '2s' });
        return ctx.state.taken.values().length;
      },
    },
    onTimer: (ctx) => void ctx.state.rings.update((rings) => rings + 1),
  });

/** Sales are `{ n, shop, time }`. The day's window, the reports' timers and their collections last the whole run. */
export function shop(keyloom, { input, output }) {
  const { count, fileSink, fileSource, job, list, map, sum, TerminalError, tumbling } = keyloom;
  const app = job('shop', { actors: [tillOf(keyloom)], keyGroups: 8, checkpoint: { every: '500ms' } });
  const byShop = app
    .source('sales', fileSource(input, { follow: true }), { eventTime: { of: (sale) => sale.time, unit: 'ms' } })
    .keyBy((sale) => sale.shop);
  const results = {
    seconds: byShop.window(tumbling('1s')).aggregate('seconds', count()),
    days: byShop.window(tumbling('1d')).aggregate(
      'days',
      sum(({ n }) => n),
    ),
    reports: byShop.process('reports', {
      state: { numbers: list(), byRest: map() },
      onRecord({ state, timers }, { n }) {
        if (n % 97 === 0) throw new TerminalError('Refused.');
        if (state.numbers.values().length === 0) timers.set('report', { eventTime: 86_400_000 });
        state.numbers.add(n);
        state.byRest.set(n % 20, (state.byRest.get(n % 20) ?? 0) + 1);
      },
      onTimer(ctx) {
        const { state, key } = ctx;
        ctx.emit({ key, numbers: state.numbers.values(), byRest: Object.fromEntries(state.byRest.entries()) });
      },
    }),
  };
  for (const [id, stream] of Object.entries(results)) stream.sink(`${id}-out`, fileSink(`${output}/${id}`));
  return app;
}

export const tills = (keyloom, options) => keyloom.job('shop', { actors: [tillOf(keyloom)], keyGroups: 2, ...options });

/** It has no step at all. */
export function copying({ fileSink, fileSource, job }, { input, output }) {
  const app = job('shop', { checkpoint: false });
  app.source('sales', fileSource(input, { follow: true })).sink('out', fileSink(output), { delivery: 'on-commit' });
  return app;
}
