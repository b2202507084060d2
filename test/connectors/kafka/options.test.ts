import { kafkaSink, kafkaSource } from 'keyloom/kafka';
import { expect, test } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';

const brokers = '127.0.0.1:9092';

function messageFor(make: () => unknown): string {
  try {
    make();
  } catch (error) {
    expect(error).toBeInstanceOf(SetupError);
    return (error as Error).message;
  }
  return 'accepted';
}

test.for<[object, RegExp]>([
  [{ brokers: 'a:1, b,[::1]:3' }, /accepted/],
  [{ brokers: undefined }, /brokers must name at least one broker/],
  [{ brokers: 'kafka://a:1' }, /not of the form host:port/],
  [{ brokers: 'a:70000' }, /not of the form host:port/],
  [{ brokers: 'me:hunter2,x@a:1' }, /belongs in the sasl option/],
  [{ ssl: true }, /has no option 'ssl'.*tls/],
  [{ tls: { cert: 'hunter2' } }, /tls cannot be used/],
  [{ sasl: 'me:hunter2' }, /sasl must be an object/],
  [{ sasl: { mechanism: 'SCRAM-SHA-512', username: 'me', password: 'hunter2' } }, /accepted/],
  [{ sasl: { mechanism: 'gssapi' } }, /must be one of 'plain'/],
  [{ sasl: { mechanism: 'plain', password: 'hunter2' } }, /needs a username/],
  [{ sasl: { mechanism: 'oauthbearer' } }, /needs a token/],
])('both connectors validate the connection options %j', ([options, expected]) => {
  for (const message of [
    messageFor(() => kafkaSource({ brokers, topics: 't', ...options })),
    messageFor(() => kafkaSink({ brokers, topic: 't', ...options })),
  ]) {
    expect(message).toMatch(expected);
    expect(message).not.toContain('hunter2');
  }
});

test.for<[object, RegExp]>([
  [{ topics: [] }, /at least one topic/],
  [{ topics: 'orders-*' }, /'orders-\*' is not a Kafka topic name/],
  [{ start: 'beginning' }, /start must be 'earliest', 'latest', 'committed' or a time/],
  [{ start: '2025-02-01', end: '2025-01-01' }, /end is before its start/],
  [{ format: 'avro' }, /format is 'avro'/],
  [{ format: 'text', decode: String }, /either a format or a decode/],
  [{ onDataLoss: true }, /'stop', 'continue'/],
])('the source refuses %j', ([options, expected]) => {
  expect(messageFor(() => kafkaSource({ brokers, topics: 't', ...options }))).toMatch(expected);
});

test.for<[object, RegExp]>([
  [{ topic: undefined }, /undefined is not a Kafka topic name/],
  [{ key: 'user' }, /key is 'user', but it must be a function/],
  [{ compression: 'brotli' }, /'gzip', 'snappy', 'lz4', 'zstd'/],
  [{ guarantee: 'at-most-once' }, /'exactly-once', 'at-least-once'/],
  [{ timestamp: 'now' }, /'event-time' or a function/],
])('the sink refuses %j', ([options, expected]) => {
  expect(messageFor(() => kafkaSink({ brokers, topic: 't', ...options }))).toMatch(expected);
});
