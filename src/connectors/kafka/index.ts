/*
 * The connectors/kafka folder is the `keyloom/kafka` entry point: an exactly-once Kafka source and sink.
 *
 * The source (source.ts) makes each partition a split. reader.ts reads one, decode.ts decodes its records, and
 * position.ts defines what it stores. The sink (sink.ts) has one producer for each lane. writer.ts writes a lane,
 * encode.ts encodes its records, and position-store.ts keeps its position in Kafka. The `-options` files validate the
 * settings. `client` is the Kafka client that both use, on top of the protocol layer in `kafkajs`.
 *
 * Invariants:
 * - The source's offsets are part of the job's state. It joins no consumer group, and commits offsets to one
 *   (group-committer.ts) only for monitoring and for `start: 'committed'`.
 * - The source reads only committed records, as with `isolation.level=read_committed`.
 * - A position holds the topic id and the leader epoch, so a recreated topic or a truncated log is reported as data
 *   loss.
 * - An exactly-once lane writes a checkpoint's output and its own position in one transaction. Its transactional id is
 *   stable, so a new writer fences the previous one.
 * - A network error in a user's decoder or encoder is retried, and makes no dead letter (record-errors.ts).
 */

export type { KafkaCompression } from './client/compression.js';
export type { KafkaConnectionOptions, KafkaSasl, KafkaToken } from './connection-options.js';
export { kafkaSink } from './sink.js';
export type { KafkaField, KafkaSinkOptions } from './sink-options.js';
export { kafkaSource } from './source.js';
export type { KafkaDecoder, KafkaRecord, KafkaSourceOptions, RawKafkaRecord } from './source-options.js';
