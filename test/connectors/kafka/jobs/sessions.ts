// Kafka to sessions to Kafka, in a worker that freezes at a moment which the test names.
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { count, job, type Sink, session } from 'keyloom';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';

const { BROKERS: brokers, INPUT, OUTPUT, FAULTS } = process.env as Record<string, string>;

/**
 * The test leaves a file to ask for a fault, and the one worker that can rename it is the victim.
 * It freezes on the spot, for the test to kill it or to let it go on.
 */
function reach(moment: string): void {
  try {
    renameSync(join(FAULTS!, moment), join(FAULTS!, `hit ${process.pid}`));
  } catch {
    return;
  }
  process.kill(process.pid, 'SIGSTOP');
}

function withFaults<T>(sink: Sink<T>): Sink<T> {
  return {
    ...sink,
    async open(context) {
      const writer = await sink.open(context);
      return {
        position: writer.position,
        close: () => writer.close(),
        async write(batch) {
          reach('before the transaction');
          await writer.write({
            chunks: batch.chunks,
            reject: (record, error) => batch.reject(record, error),
            // The writer asks for this when the records are in Kafka and the transaction is still open.
            get position() {
              reach('inside the transaction');
              return batch.position;
            },
          });
          reach('after the transaction');
        },
      };
    },
  };
}

const app = job('sessions', { checkpoint: { every: '1s' } });

app
  .source('clicks', kafkaSource<{ user: string; time: number }>({ brokers: brokers!, topics: INPUT! }), {
    eventTime: { of: (click) => click.value!.time, outOfOrder: '10s' },
  })
  .keyBy((click) => click.value!.user)
  .window(session('30m'))
  .aggregate('per-user', count())
  .sink('out', withFaults(kafkaSink({ brokers: brokers!, topic: OUTPUT!, key: (visit) => visit.key })));

export default app;
