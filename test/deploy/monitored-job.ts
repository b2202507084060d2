import { count, fileSink, fileSource, job, redisStreamSource, tumbling } from 'keyloom';

/** Has each thing that some metric needs: event time, state, a sink, and sources that lag in records and in bytes. */
export default function monitored({ redis, file, out }: { redis: string; file: string; out: string }) {
  const app = job('visits', { keyGroups: 8, checkpoint: { every: '500ms' } });
  app
    .source('clicks', redisStreamSource('clicks', { redis }), {
      eventTime: { of: () => Date.now(), outOfOrder: '1s' },
    })
    .keyBy(() => Math.floor(Math.random() * 50))
    .window(tumbling('500ms'))
    .aggregate('per-user', count())
    .sink('out', fileSink(out));
  app.source('lines', fileSource(file, { follow: true })).sink('copy', fileSink(`${out}-copy`));
  return app;
}
