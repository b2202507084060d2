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
}

/** One entry of a mailbox or an output log. */
export type Frame =
  | { kind: 'messages'; messages: Message[] }
  | { kind: 'watermarks'; watermarks: [operator: string, watermark: number][] }
  | { kind: 'wake-up' };

const MESSAGES = 0;
const WATERMARKS = 1;
const WAKE_UP = 2;
const STRIDE = 8;

/** Collects messages as one flat array, which encodes several times faster than an object each. */
export class FrameBuilder {
  private readonly routes: Route[] = [];
  private readonly flat: unknown[] = [];
  /** An upper bound on the encoded size. */
  bytes = 0;

  add(message: Message, valueBytes: number): void {
    const { route } = message;
    let routeAt = this.routes.findIndex((known) => known.operator === route.operator && known.input === route.input);
    if (routeAt < 0) routeAt = this.routes.push(route) - 1;
    this.flat.push(
      routeAt,
      message.key,
      message.value,
      message.time ?? null,
      message.watermark ?? null,
      message.origin,
      message.sequence,
      message.request ?? null,
    );
    this.bytes += 40 + message.key.length + valueBytes;
  }

  encode(): Buffer {
    return encode([MESSAGES, this.routes.map(({ operator, input }) => [operator, input]), this.flat]);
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
  const [kind, head, flat] = decode<[number, never[], never[]]>(bytes);
  if (kind === WATERMARKS) return { kind: 'watermarks', watermarks: head };
  if (kind === WAKE_UP) return { kind: 'wake-up' };
  if (kind !== MESSAGES) throw new Error(`A frame is of the unknown kind ${kind}.`);
  const routes: Route[] = (head as [string, string][]).map(([operator, input]) => ({ operator, input }));
  const messages: Message[] = [];
  for (let at = 0; at < flat.length; at += STRIDE) {
    messages.push({
      route: routes[flat[at]!]!,
      key: flat[at + 1]!,
      value: flat[at + 2],
      time: flat[at + 3] ?? undefined,
      watermark: flat[at + 4] ?? undefined,
      origin: flat[at + 5]!,
      sequence: flat[at + 6]!,
      request: flat[at + 7] ?? undefined,
    });
  }
  return { kind: 'messages', messages };
}

export function decodeMessages(bytes: Uint8Array): Message[] {
  const frame = decodeFrame(bytes);
  return frame.kind === 'messages' ? frame.messages : [];
}
