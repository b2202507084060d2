// Runs in a project that has Keyloom installed from a tarball.
import { appendFileSync, readFileSync } from 'node:fs';
import { job } from 'keyloom';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';

const { brokers, topics, group, outputs } = JSON.parse(readFileSync('settings.json', 'utf8'));
const app = job('installed');

const handled = app
  .source('in', kafkaSource({ brokers, topics, group, start: 'committed', end: 'latest', format: 'text' }))
  .keyBy((record) => record.topic)
  .process('handler', {
    state: {},
    onRecord(ctx, record) {
      appendFileSync('handled.txt', `${record.value}\n`);
      ctx.emit(record.value);
    },
  });

for (const [compression, topic] of Object.entries(outputs)) {
  handled.sink(compression, kafkaSink({ brokers, topic, compression }));
}

export default app;
