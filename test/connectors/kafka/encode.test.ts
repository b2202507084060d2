import { expect, test } from 'vitest';
import { encodeRecord } from '../../../src/connectors/kafka/encode.js';
import { sinkSettings } from '../../../src/connectors/kafka/sink-options.js';

test('a key and a value may come from an encoder that reuses its buffer', async () => {
  const buffer = Buffer.alloc(16);
  const encode = (text: string): Buffer => buffer.subarray(0, buffer.write(text));
  const settings = sinkSettings<{ id: string; text: string }>({
    brokers: '127.0.0.1:9092',
    topic: 'out',
    format: 'bytes',
    key: ({ id }) => encode(id),
    value: ({ text }) => encode(text),
  });
  const chunk = { records: [{ id: 'ann', text: 'hello' }], times: [undefined], idOf: String };
  const { key, value } = await encodeRecord(chunk, 0, settings);
  expect([String(key), String(value)]).toEqual(['ann', 'hello']);
});
