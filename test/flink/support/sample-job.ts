// The job that worker processes run: a sample of the cases side by side, with all their results in one Redis Stream.
import { type Job, job, redisStreamSink, type Sink, type SinkChunk, type Stream } from 'keyloom';
import { arraySource, gated } from '../../support/memory-connectors.js';
import { loadFamily } from './families.js';
import type { Value } from './family.js';
import { addCase, recordsOf } from './keyloom.js';

export interface SampleParams {
  /** The names of the cases, by family. */
  names: Record<string, string[]>;
  redis: string;
  gate: string;
}

export const RESULTS = 'results';

export interface Result {
  name: string;
  output: string;
  value: Value;
  time?: number;
}

export default async function sampleJob({ names, redis, gate }: SampleParams): Promise<Job> {
  const app = job('flink-sample', { keyGroups: 8, checkpoint: { every: '250ms' } });
  const streams: Stream<Result>[] = [];
  for (const [familyName, chosen] of Object.entries(names)) {
    const family = await loadFamily(familyName);
    for (const one of family.cases().filter(({ name }) => chosen.includes(name))) {
      const source = gated(arraySource({ records: recordsOf(one) }, { batch: 2 }), gate);
      const outputs = addCase(app, family, one, source, (id) => `${one.name}-${id}`);
      for (const [output, stream] of Object.entries(outputs))
        streams.push(stream.map((value): Result => ({ name: one.name, output, value })));
    }
  }
  const sink = redisStreamSink<Result>(RESULTS, { redis, encode: (result) => ({ json: JSON.stringify(result) }) });
  streams[0]!.union(...streams.slice(1)).sink('results', withTimes(sink));
  return app;
}

function withTimes(sink: Sink<Result>): Sink<Result> {
  async function* dated(chunks: AsyncIterable<SinkChunk<Result>>) {
    for await (const chunk of chunks) {
      for (const [at, result] of chunk.records.entries()) result.time = chunk.times[at];
      yield chunk;
    }
  }
  return {
    async open(context) {
      const writer = await sink.open(context);
      return { ...writer, write: (batch) => writer.write({ ...batch, chunks: dated(batch.chunks) }) };
    },
  };
}
