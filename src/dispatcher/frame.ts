import { decode, encode } from '../base/encoding/codec.js';
import { PlainReader } from '../base/encoding/plain-reader.js';
import { PlainWriter } from '../base/encoding/plain-writer.js';
import { BYTES_32 } from '../base/encoding/tags.js';
import type { Lineage } from './lineage.js';

/** Where a message goes: an operator, and which of its inputs or handlers. */
export interface Route {
  readonly operator: string;
  readonly input: string;
}

/** What a sender asked for beyond delivery. */
export interface Request {
  /** The client that waits for a reply. */
  replyTo?: string;
  idempotencyKey?: string;
  /**
   * Stands in for the message's own origin and sequence in every id that comes of it. It follows from the idempotency
   * key, so a caller's repeat has the same ids even after Redis has lost the first try.
   */
  lineage?: [origin: number, sequence: number];
  /** The processing time before which the message must not run. */
  notBefore?: number;
  /** For a retried dead letter: the time and id of the first letter that its message became. */
  firstLetter?: [at: number, id: string];
}

export interface Message extends Lineage {
  readonly route: Route;
  readonly key: string;
  value: unknown;
  readonly time: number | undefined;
  /** The watermark that stood before this message, where the sender knows it. */
  watermark: number | undefined;
  readonly request: Request | undefined;
  /** About when what caused it entered the job, by processing time. It serves only to measure latency. */
  readonly enteredAt?: number;
}

/** For the record's path: V8 migrates each object of a literal, slowly, once a field has held small and large numbers. */
export class FullMessage implements Message {
  constructor(
    readonly route: Route,
    readonly key: string,
    public value: unknown,
    readonly time: number | undefined,
    public watermark: number | undefined,
    readonly origin: number,
    readonly sequence: number,
    readonly request: Request | undefined,
    readonly enteredAt: number | undefined,
  ) {}
}

/** One entry of a mailbox or an output log. */
export type Frame =
  | { kind: 'messages'; messages: Message[] }
  | { kind: 'watermarks'; watermarks: [operator: string, watermark: number][] }
  | { kind: 'wake-up' };

const MESSAGES = 0;
const WATERMARKS = 1;
const WAKE_UP = 2;

/** A message's first item has a bit for each part that differs from the message before, and so follows. */
const NEW_ROUTE = 1;
const NEW_TIME = 2;
const NEW_WATERMARK = 4;
const NEW_ORIGIN = 8;
const NEW_REQUEST = 16;

/** Where a frame of messages has its entry time, and where its messages start. */
const ENTERED_AT = 2;
const HEADER_BYTES = ENTERED_AT + 9;

/** Checks a value that is not plain data, and returns what is stored of it. */
export type ValueCheck = (value: unknown) => unknown;

/** Encodes messages as they come, so that nothing of them waits in the heap. docs/stored-formats.md has the layout. */
export class FrameBuilder {
  private readonly writer = new PlainWriter();
  private readonly routes: Route[] = [];
  private route: Route | undefined;
  private time: number | undefined;
  private watermark: number | undefined;
  private origin = 0;
  private sequence = 0;
  private request: Request | undefined;
  private stamps = 0;
  private stampSum = 0;

  constructor() {
    this.writeHeader();
  }

  /** The size of the messages so far. */
  get bytes(): number {
    return this.writer.end - HEADER_BYTES;
  }

  /** Without `vet`, the value must be known to be storable. If this throws, nothing is added. */
  add(message: Message, vet?: ValueCheck): void {
    const { writer } = this;
    const { route, time, watermark, origin, sequence, request, enteredAt } = message;
    const news =
      (route === this.route ? 0 : NEW_ROUTE) |
      (time === this.time ? 0 : NEW_TIME) |
      (watermark === this.watermark ? 0 : NEW_WATERMARK) |
      (origin === this.origin ? 0 : NEW_ORIGIN) |
      (request === this.request ? 0 : NEW_REQUEST);
    const { end, definitions } = writer;
    try {
      writer.byte(news);
      writer.text(message.key);
      writer.key = message.key;
      this.writeValue(message.value, vet);
    } catch (error) {
      writer.rewind(end, definitions);
      throw error;
    }
    this.writeStep(this.sequence, sequence);
    this.sequence = sequence;
    if (news & NEW_ROUTE) this.writeRoute(route);
    if (news & NEW_TIME) {
      this.writeStep(this.time, time);
      this.time = time;
    }
    if (news & NEW_WATERMARK) {
      this.writeStep(this.watermark, watermark);
      this.watermark = watermark;
    }
    if (news & NEW_ORIGIN) {
      writer.number(origin);
      this.origin = origin;
    }
    if (news & NEW_REQUEST) {
      this.writeValue(request, undefined);
      this.request = request;
    }
    if (enteredAt !== undefined) {
      this.stamps++;
      this.stampSum += enteredAt;
    }
  }

  /** Nothing may be added afterwards. */
  encode(): Buffer {
    const { writer } = this;
    const { end } = writer;
    writer.end = 0;
    this.writeHeader();
    writer.end = end;
    return writer.finish();
  }

  private writeHeader(): void {
    this.writer.arrayHeader(2);
    this.writer.number(MESSAGES);
    this.writer.float(this.stampSum / this.stamps);
  }

  private writeValue(value: unknown, vet: ValueCheck | undefined): void {
    const { writer } = this;
    if (writer.plain(value)) return;
    const bytes = encode(vet ? vet(value) : value);
    writer.tagged32(BYTES_32, bytes.length);
    writer.copy(bytes);
  }

  /** A small difference where that is exact, and otherwise the number itself in an array. */
  private writeStep(before: number | undefined, number: number | undefined): void {
    const { writer } = this;
    if (before !== undefined && number !== undefined) {
      const step = (number - before) | 0;
      if (before + step === number) {
        writer.number(step);
        return;
      }
    }
    writer.arrayHeader(number === undefined ? 0 : 1);
    if (number !== undefined) writer.number(number);
  }

  private writeRoute(route: Route): void {
    const { routes } = this;
    const known = routes.findIndex(({ operator, input }) => operator === route.operator && input === route.input);
    if (known < 0) routes.push(route);
    this.writeValue(known < 0 ? [route.operator, route.input] : known, undefined);
    this.route = route;
  }
}

export function encodeMessage(message: Message): Buffer {
  const builder = new FrameBuilder();
  builder.add(message);
  return builder.encode();
}

export function encodeWatermarks(watermarks: [operator: string, watermark: number][]): Buffer {
  return encode([WATERMARKS, watermarks]);
}

export function encodeWakeUp(): Buffer {
  return encode([WAKE_UP]);
}

export const hasMessages = (frame: Buffer): boolean => frame[1] === MESSAGES;

export function decodeFrame(bytes: Buffer): Frame {
  if (hasMessages(bytes)) return { kind: 'messages', messages: new FrameReader(bytes).read(Infinity) };
  const stored = decode<[typeof WATERMARKS, [string, number][]] | [typeof WAKE_UP]>(bytes);
  if (stored[0] === WATERMARKS) return { kind: 'watermarks', watermarks: stored[1] };
  if (stored[0] === WAKE_UP) return { kind: 'wake-up' };
  throw new Error(`A frame is of the unknown kind ${stored[0]}.`);
}

export function decodeMessages(bytes: Buffer): Message[] {
  const frame = decodeFrame(bytes);
  return frame.kind === 'messages' ? frame.messages : [];
}

/** Decodes a frame of messages, a few at a time. */
export class FrameReader {
  /** How many messages it has given. */
  count = 0;
  private readonly reader: PlainReader;
  private readonly enteredAt: number | undefined;
  private readonly routes: Route[] = [];
  /** The next message tells only how it differs from this one. */
  private last: Message | undefined;

  constructor(private readonly bytes: Buffer) {
    this.reader = new PlainReader(bytes, ENTERED_AT);
    const stamp = this.reader.value() as number;
    this.enteredAt = Number.isNaN(stamp) ? undefined : stamp;
  }

  get isAtEnd(): boolean {
    return this.reader.at >= this.bytes.length;
  }

  read(max: number): Message[] {
    const { reader, bytes, routes, enteredAt, last } = this;
    const messages: Message[] = [];
    let route = last?.route;
    let time = last?.time;
    let watermark = last?.watermark;
    let origin = last?.origin ?? 0;
    let sequence = last?.sequence ?? 0;
    let request = last?.request;
    while (reader.at < bytes.length && messages.length < max) {
      const news = reader.value() as number;
      const key = reader.value() as string;
      reader.key = key;
      const value = readValue(reader);
      sequence = readStep(reader, sequence)!;
      if (news & NEW_ROUTE) route = readRoute(reader, routes);
      if (news & NEW_TIME) time = readStep(reader, time);
      if (news & NEW_WATERMARK) watermark = readStep(reader, watermark);
      if (news & NEW_ORIGIN) origin = reader.value() as number;
      if (news & NEW_REQUEST) request = readValue(reader) as Request | undefined;
      messages.push(new FullMessage(route!, key, value, time, watermark, origin, sequence, request, enteredAt));
    }
    if (!reader.isPlain || reader.at > bytes.length) throw new Error('A frame is damaged.');
    this.count += messages.length;
    this.last = messages.at(-1) ?? last;
    return messages;
  }
}

function readValue(reader: PlainReader): unknown {
  return reader.nextTag === BYTES_32 ? decode(reader.slice()) : reader.value();
}

function readStep(reader: PlainReader, before: number | undefined): number | undefined {
  const step = reader.value() as number | [number?] | undefined;
  return typeof step === 'number' ? before! + step : step?.[0];
}

function readRoute(reader: PlainReader, routes: Route[]): Route {
  const stored = readValue(reader) as number | [operator: string, input: string];
  if (typeof stored === 'number') return routes[stored]!;
  const route = { operator: stored[0], input: stored[1] };
  routes.push(route);
  return route;
}
