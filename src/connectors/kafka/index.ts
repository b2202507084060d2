export type { KafkaCompression } from './client/compression.js';
export type { KafkaConnectionOptions, KafkaSasl, KafkaToken } from './connection-options.js';
export { kafkaSink } from './sink.js';
export type { KafkaField, KafkaSinkOptions } from './sink-options.js';
export { kafkaSource } from './source.js';
export type { KafkaDecoder, KafkaRecord, KafkaSourceOptions, RawKafkaRecord } from './source-options.js';
