// Has a Kafka sink check its settings, with the broker and the codecs in its arguments, and prints what each check
// throws.
import { kafkaSink } from 'keyloom/kafka';

const [brokers, ...codecs] = process.argv.slice(2);

async function main() {
  for (const compression of codecs) {
    const sink = kafkaSink({ brokers, topic: 'out', compression });
    const checking = sink.check({ signal: new AbortController().signal });
    console.log(JSON.stringify({ error: await checking.catch((error) => error.message) }));
  }
}

main();
