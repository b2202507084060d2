import { count, job, tumbling } from 'keyloom';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';

type Click = { time: string; user: string; path: string };

const brokers = process.env.KAFKA_BROKERS ?? 'localhost:9092';

// Output is committed to Kafka with each checkpoint.
const app = job('clicks', { checkpoint: { every: '2s' } });

app
  .source('clicks', kafkaSource<Click>({ brokers, topics: 'clicks' }), {
    eventTime: {
      of: (record) => record.value?.time ?? record.timestamp,
      outOfOrder: '5s',
      idleAfter: '10s', // so that an empty partition does not hold the windows open
    },
  })
  .flatMap((record) => (record.value ? [record.value] : [])) // a tombstone has no value
  .keyBy((click) => click.path)
  .window(tumbling('1m'))
  .aggregate('per-page', count())
  .map(({ key, start, value }) => ({ path: key, minute: new Date(start).toISOString(), clicks: value }))
  .sink('counts', kafkaSink({ brokers, topic: 'click-counts', key: (counted) => counted.path }));

export default app;
