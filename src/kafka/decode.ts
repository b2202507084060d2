import { isUtf8 } from 'node:buffer';
import type { RejectedInput } from '../connectors/source.js';
import { counted, messageOf } from '../describe.js';
import { MAX_MESSAGE_BYTES } from '../limits.js';
import { placeOf } from './client/cluster.js';
import type { KafkaRecord, RawKafkaRecord, SourceSettings } from './source-options.js';
import { isPromiseLike } from './user-faults.js';

export type AnyRecord = KafkaRecord<unknown, unknown>;

/** Leaves room for the rest of a dead letter. */
const MAX_RAW_BYTES = MAX_MESSAGE_BYTES - 128 * 1024;

const FORMATS: Record<SourceSettings['format'], (bytes: Buffer) => unknown> = {
  bytes: (bytes) => Buffer.from(bytes),
  text: textOf,
  json(bytes) {
    const text = textOf(bytes);
    try {
      return JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text);
    } catch (error) {
      throw new Error(`The value is not JSON (${messageOf(error)})${registryHint(bytes)}.`);
    }
  },
};

/** The result is a promise only if a decoder gave one. */
export function decodeRecord(raw: RawKafkaRecord, settings: SourceSettings): AnyRecord | Promise<AnyRecord> {
  if (raw.value && raw.value.length > MAX_MESSAGE_BYTES) {
    throw new Error(`The value has ${counted(raw.value.length, 'byte')}; the limit is ${MAX_MESSAGE_BYTES >> 20} MiB.`);
  }
  const key = raw.key && (settings.decodeKey ?? keyText)(raw.key, raw);
  if (isPromiseLike(key)) return Promise.resolve(key).then((known) => withValue(raw, known, settings));
  return withValue(raw, key, settings);
}

export function rejectionOf(raw: RawKafkaRecord, error: unknown): RejectedInput {
  const bytes = raw.value ?? raw.key ?? Buffer.alloc(0);
  return { raw: Buffer.from(bytes.subarray(0, MAX_RAW_BYTES)), place: placeOfRecord(raw), error };
}

export function placeOfRecord(record: { topic: string; partition: number; offset: number }): string {
  return `${placeOf(record)} offset ${record.offset}`;
}

function withValue(raw: RawKafkaRecord, key: unknown, settings: SourceSettings): AnyRecord | Promise<AnyRecord> {
  const value = raw.value && (settings.decode ?? FORMATS[settings.format])(raw.value, raw);
  if (isPromiseLike(value)) return Promise.resolve(value).then((known) => assemble(raw, key, known));
  return assemble(raw, key, value);
}

function assemble(raw: RawKafkaRecord, key: unknown, value: unknown): AnyRecord {
  const headers: AnyRecord['headers'] = {};
  for (const [name, bytes] of raw.headers) {
    // No object can carry this name safely. A decoder still sees the header.
    if (name !== '__proto__') headers[name] = bytes && (isUtf8(bytes) ? bytes.toString() : Buffer.from(bytes));
  }
  const { topic, partition, offset, timestamp } = raw;
  return { topic, partition, offset, timestamp, key, value, headers };
}

/** Bytes that are not UTF-8 would turn into U+FFFD, and different keys into the same one. */
function exactText(bytes: Buffer): string | undefined {
  const text = bytes.toString();
  return text.includes('\ufffd') && !isUtf8(bytes) ? undefined : text;
}

function textOf(bytes: Buffer): string {
  const text = exactText(bytes);
  if (text !== undefined) return text;
  throw new Error(`The value is not UTF-8 text${registryHint(bytes) || ": use format 'bytes' or a decode function"}.`);
}

function keyText(bytes: Buffer): string {
  const text = exactText(bytes);
  if (text !== undefined) return text;
  throw new Error(`The key 0x${bytes.toString('hex', 0, 64)} is not UTF-8 text: give a decodeKey function.`);
}

function registryHint(bytes: Buffer): string {
  return bytes.length > 5 && bytes[0] === 0
    ? ': it looks like Schema Registry data, which needs a decode function'
    : '';
}
