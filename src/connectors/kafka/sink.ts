import { unlessAborted } from '../../base/async/signal.js';
import type { Sink } from '../../streams/sink.js';
import { Cluster } from './client/cluster.js';
import { codecOf } from './client/compression.js';
import { Producer } from './client/producer.js';
import { PositionStore } from './position-store.js';
import { type KafkaSinkOptions, sinkSettings } from './sink-options.js';
import { LaneWriter } from './writer.js';

/**
 * Writes records to Kafka. By default each checkpoint's output is one transaction, so consumers that read
 * only committed records see each record exactly once.
 */
export function kafkaSink<T>(options: KafkaSinkOptions<T>): Sink<T> {
  const settings = sinkSettings(options);
  const { connection, topic, compression, transactions } = settings;

  return {
    delivery: transactions ? 'exactly-once' : 'on-commit',

    async check({ signal }) {
      const cluster = new Cluster(connection);
      const reaching = typeof topic === 'string' ? cluster.partitionCount(topic) : cluster.allTopics();
      await unlessAborted(Promise.all([reaching, codecOf(compression)]), signal).finally(() => cluster.close());
    },

    async open({ job, id, instance, lane, signal }) {
      // The id includes the instance, so that two deployments of one job on one cluster do not fence each other.
      const transaction = transactions && {
        id: [transactions.prefix, job, id, instance, lane].join(':'),
        timeoutMs: transactions.timeoutMs,
      };
      const cluster = new Cluster(connection);
      const open = async (): Promise<LaneWriter<T>> => {
        const producer = await Producer.start(cluster, { compression, transaction });
        const store = transaction && (await PositionStore.load(cluster, transaction.id));
        return new LaneWriter({ cluster, producer, store, settings, signal });
      };
      return unlessAborted(open(), signal).catch((error: unknown) => {
        cluster.close();
        throw error;
      });
    },
  };
}
