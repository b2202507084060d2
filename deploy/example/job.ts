import { actor, count, job, session, value } from 'keyloom';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';

interface Click {
  user: string;
  path: string;
}

const brokers = process.env.KAFKA_BROKERS ?? 'localhost:9092';

/** Something to ask over HTTP: how often a page has been seen. */
export const page = actor('page', {
  state: { views: value(0) },
  handlers: {
    view(ctx, _click: Click) {
      ctx.state.views.update((views) => views + 1);
    },
    views: (ctx) => ctx.state.views.get(),
  },
});

const app = job('visits', { actors: [page] });

const clicks = app
  .source('clicks', kafkaSource<Click>({ brokers, topics: 'clicks' }), {
    eventTime: { of: (record) => record.timestamp, outOfOrder: '2s', idleAfter: '10s' },
  })
  .flatMap(({ value }) => (value ? [value] : []));

clicks.keyBy((click) => click.path).sendTo(page, 'view');

clicks
  .keyBy((click) => click.user)
  .window(session('20s'))
  .aggregate('per-user', count())
  .sink('visits', kafkaSink({ brokers, topic: 'visits', key: (visit) => visit.key }));

export default app;
