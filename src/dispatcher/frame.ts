import { decode, encode } from '../encoding/codec.js';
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
  /** The processing time before which the message must not run. */
  notBefore?: number;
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

/** One entry of a mailbox or an output log. */
export type Frame =
  | { kind: 'messages'; messages: Message[] }
  | { kind: 'watermarks'; watermarks: [operator: string, watermark: number][] }
  | { kind: 'wake-up' };

const MESSAGES = 0;
const WATERMARKS = 1;
const WAKE_UP = 2;

/** One part of all the messages of a frame: an array, or a single item that they share. Null stands for undefined. */
type StoredColumn<T> = T | null | (T | null)[];

class Column<T> {
  private shared: T | null = null;
  private items: (T | null)[] | undefined;

  /** `count` is how many items came before. */
  add(item: T | undefined, count: number): void {
    const stored = item ?? null;
    if (this.items) {
      this.items.push(stored);
    } else if (count === 0) {
      this.shared = stored;
    } else if (stored !== this.shared) {
      this.items = Array.from({ length: count }, () => this.shared);
      this.items.push(stored);
    }
  }

  get stored(): StoredColumn<T> {
    return this.items ?? this.shared;
  }
}

const itemOf = <T>(column: StoredColumn<T>, at: number): T | undefined =>
  (Array.isArray(column) ? column[at] : column) ?? undefined;

type StoredMessages = [
  kind: typeof MESSAGES,
  routes: [operator: string, input: string][],
  keys: string[],
  values: unknown[],
  routeNumbers: StoredColumn<number>,
  times: StoredColumn<number>,
  watermarks: StoredColumn<number>,
  origins: StoredColumn<number>,
  sequences: StoredColumn<number>,
  requests: StoredColumn<Request>,
  /** One time for the whole frame: the mean over its messages. */
  enteredAt?: number | null,
];

/** Collects messages column by column, which encodes several times faster than an object each. */
export class FrameBuilder {
  /** An upper bound on the encoded size. */
  bytes = 0;
  private readonly routes: Route[] = [];
  private readonly keys: string[] = [];
  private readonly values: unknown[] = [];
  private readonly routeNumbers = new Column<number>();
  private readonly times = new Column<number>();
  private readonly watermarks = new Column<number>();
  private readonly origins = new Column<number>();
  private readonly sequences = new Column<number>();
  private readonly requests = new Column<Request>();
  private stamps = 0;
  private stampSum = 0;

  add(message: Message, valueBytes: number): void {
    const count = this.keys.length;
    this.keys.push(message.key);
    this.values.push(message.value);
    this.routeNumbers.add(this.numberOf(message.route), count);
    this.times.add(message.time, count);
    this.watermarks.add(message.watermark, count);
    this.origins.add(message.origin, count);
    this.sequences.add(message.sequence, count);
    this.requests.add(message.request, count);
    if (message.enteredAt !== undefined) {
      this.stamps++;
      this.stampSum += message.enteredAt;
    }
    this.bytes += 40 + message.key.length + valueBytes;
  }

  encode(): Buffer {
    return encode([
      MESSAGES,
      this.routes.map(({ operator, input }) => [operator, input]),
      this.keys,
      this.values,
      this.routeNumbers.stored,
      this.times.stored,
      this.watermarks.stored,
      this.origins.stored,
      this.sequences.stored,
      this.requests.stored,
      this.stamps > 0 ? this.stampSum / this.stamps : null,
    ] satisfies StoredMessages);
  }

  private numberOf(route: Route): number {
    const { routes } = this;
    for (let at = 0; at < routes.length; at++) {
      if (routes[at]!.operator === route.operator && routes[at]!.input === route.input) return at;
    }
    return routes.push(route) - 1;
  }
}

export function encodeMessage(message: Message): Buffer {
  const builder = new FrameBuilder();
  builder.add(message, 0);
  return builder.encode();
}

export function encodeWatermarks(watermarks: [operator: string, watermark: number][]): Buffer {
  return encode([WATERMARKS, watermarks]);
}

export function encodeWakeUp(): Buffer {
  return encode([WAKE_UP]);
}

export function decodeFrame(bytes: Uint8Array): Frame {
  const stored = decode<StoredMessages | [typeof WATERMARKS, [string, number][]] | [typeof WAKE_UP]>(bytes);
  if (stored[0] === WATERMARKS) return { kind: 'watermarks', watermarks: stored[1] };
  if (stored[0] === WAKE_UP) return { kind: 'wake-up' };
  if (stored[0] !== MESSAGES) throw new Error(`A frame is of the unknown kind ${stored[0]}.`);
  const [, pairs, keys, values, routeNumbers, times, watermarks, origins, sequences, requests, stamp] = stored;
  const enteredAt = stamp ?? undefined;
  const routes: Route[] = pairs.map(([operator, input]) => ({ operator, input }));
  const messages = keys.map(
    (key, at): Message => ({
      route: routes[itemOf(routeNumbers, at)!]!,
      key,
      value: values[at],
      time: itemOf(times, at),
      watermark: itemOf(watermarks, at),
      origin: itemOf(origins, at)!,
      sequence: itemOf(sequences, at)!,
      request: itemOf(requests, at),
      enteredAt,
    }),
  );
  return { kind: 'messages', messages };
}

export function decodeMessages(bytes: Uint8Array): Message[] {
  const frame = decodeFrame(bytes);
  return frame.kind === 'messages' ? frame.messages : [];
}
