import { job } from 'keyloom';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';
import { tracing } from 'keyloom/otel';
import { expect, test } from 'vitest';
import { TRACE_ID, TRACEPARENT, useSdk } from '../../otel/sdk.js';
import { stage } from '../../support/running.js';
import { useKafka } from './support/brokers.js';

const kafka = useKafka();

test('one trace runs from a Java producer through two topics, and headers cross only where asked', async () => {
  const sdk = useSdk();
  const { brokers, java } = kafka;
  const [input, middle, output, plain] = [
    await java.topic(),
    await java.topic(),
    await java.topic(),
    await java.topic(),
  ];
  const headers: [string, string | Buffer][] = [
    ['traceparent', TRACEPARENT],
    ['tenant', 'acme'],
    ['binary', Buffer.of(0xff)],
    ['a b', 'c'],
  ];
  await java.send(input, [{ value: '1', headers }]);

  const app = job('traced', { middleware: [tracing()], checkpoint: { every: '200ms' }, keyGroups: 2 });
  const step = (id: string, topics: string, messageHeaders?: true | string[]) =>
    app
      .source(`${id}-in`, kafkaSource({ brokers, topics, messageHeaders }))
      .keyBy(() => 'k')
      .process(id, { onRecord: (ctx) => ctx.emit(Object.keys(ctx.headers).sort()) });
  const first = step('first', input, true);
  first.sink('middle', kafkaSink({ brokers, topic: middle, messageHeaders: true, headers: () => ({ tenant: 'own' }) }));
  first.sink('plain', kafkaSink({ brokers, topic: plain }));
  step('second', middle, ['traceparent']).sink(
    'out',
    kafkaSink({ brokers, topic: output, messageHeaders: ['traceparent'] }),
  );
  app
    .source('unasked-in', kafkaSource({ brokers, topics: input }))
    .map(() => 'unasked')
    .sink('unasked', kafkaSink({ brokers, topic: plain, messageHeaders: true }));
  await (await stage()).start(app);

  const [last] = await java.readAtLeast(output, 1);
  expect(sdk.traceIds()).toEqual([TRACE_ID]);
  expect(sdk.edges()).toEqual(['00f067aa0ba902b7 > first.onRecord', 'first.onRecord > second.onRecord']);
  expect(last!.headers).toEqual([['traceparent', `00-${TRACE_ID}-${sdk.spans()[1]!.spanContext().spanId}-01`]]);
  expect(JSON.parse(last!.value!)).toEqual(['keyloom-trace-depth', 'traceparent']);
  const [between] = await java.read(middle);
  expect(JSON.parse(between!.value!)).toEqual(['keyloom-trace-depth', 'tenant', 'traceparent']);
  expect(between!.headers.filter(([name]) => name === 'tenant')).toEqual([['tenant', 'own']]);
  expect((await java.readAtLeast(plain, 2)).map((record) => record.headers)).toEqual([[], []]);
});
