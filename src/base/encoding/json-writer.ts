import { toJsonText } from './json-text.js';

const MAX_DEPTH = 16;
/** Beyond this length, native code copies text faster than a loop. */
const LOOP_CHARS = 64;
/** A larger value is left to `toJsonText`, which refuses one that has no practical end. */
const MAX_BYTES = 1024 * 1024;
const BILLION = 1e9;

const SPACE = 0x20;
const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const ZERO = 0x30;
const COLON = 0x3a;
const OPEN_ARRAY = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_ARRAY = 0x5d;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;

/**
 * Collects UTF-8 text. Plain data whose text is short ASCII becomes JSON here, several times faster than through
 * `JSON.stringify` and without garbage.
 */
export class JsonWriter {
  /** Setting it back undoes what was written since. */
  end = 0;
  private maxEnd = 0;
  private bytes = Buffer.allocUnsafe(256);

  /** What has been written. Further writes may overwrite it once `end` is set back. */
  get written(): Buffer {
    return this.bytes.subarray(0, this.end);
  }

  /** Writes what `toJsonText` gives. If this throws, what it has written means nothing. */
  json(value: unknown): void {
    const { end } = this;
    this.maxEnd = end + MAX_BYTES;
    if (this.plain(value, 0)) return;
    this.end = end;
    this.text(toJsonText(value));
  }

  /** Appends all that another writer holds. */
  append({ bytes: source, end: length }: JsonWriter): void {
    const bytes = this.room(length);
    const { end } = this;
    if (length > 2 * LOOP_CHARS) source.copy(bytes, end, 0, length);
    else for (let at = 0; at < length; at++) bytes[end + at] = source[at]!;
    this.end = end + length;
  }

  text(text: string): void {
    const length = Buffer.byteLength(text);
    this.room(length).write(text, this.end);
    this.end += length;
  }

  byte(byte: number): void {
    this.room(1)[this.end++] = byte;
  }

  private plain(value: unknown, depth: number): boolean {
    if (typeof value === 'string') return this.quoted(value);
    if (typeof value === 'number') return this.number(value);
    if (value === null || typeof value === 'boolean') {
      this.ascii(String(value));
      return true;
    }
    if (typeof value !== 'object' || depth === MAX_DEPTH || this.end > this.maxEnd) return false;
    const prototype: unknown = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.object(value as Record<string, unknown>, depth + 1);
    return prototype === Array.prototype && this.array(value as unknown[], depth + 1);
  }

  private object(object: Record<string, unknown>, depth: number): boolean {
    this.byte(OPEN_OBJECT);
    const first = this.end;
    for (const name in object) {
      const value = object[name];
      if (value === undefined) continue;
      if (this.end > first) this.byte(COMMA);
      if (!this.quoted(name)) return false;
      this.byte(COLON);
      if (!this.plain(value, depth)) return false;
    }
    this.byte(CLOSE_OBJECT);
    return true;
  }

  private array(items: unknown[], depth: number): boolean {
    this.byte(OPEN_ARRAY);
    for (let at = 0; at < items.length; at++) {
      if (at > 0) this.byte(COMMA);
      if (!this.plain(items[at], depth)) return false;
    }
    this.byte(CLOSE_ARRAY);
    return true;
  }

  private quoted(text: string): boolean {
    const { length } = text;
    if (length > LOOP_CHARS) return false;
    const bytes = this.room(length + 2);
    const start = this.end + 1;
    for (let at = 0; at < length; at++) {
      const code = text.charCodeAt(at);
      if (code < SPACE || code > 0x7f || code === QUOTE || code === BACKSLASH) return false;
      bytes[start + at] = code;
    }
    bytes[start - 1] = QUOTE;
    bytes[start + length] = QUOTE;
    this.end = start + length + 1;
    return true;
  }

  private number(number: number): boolean {
    if (!Number.isSafeInteger(number)) {
      this.ascii(String(number));
      return Number.isFinite(number);
    }
    if (number < 0) this.byte(MINUS);
    const whole = Math.abs(number);
    const low = whole % BILLION;
    if (whole >= BILLION) this.digits((whole - low) / BILLION, 1);
    this.digits(low, whole >= BILLION ? 9 : 1);
    return true;
  }

  /** Of a number below a billion, with zeros in front up to `width`. */
  private digits(number: number, width: number): void {
    let count = width;
    for (let limit = width === 1 ? 10 : BILLION; limit <= number; limit *= 10) count++;
    const bytes = this.room(count);
    const { end } = this;
    for (let at = end + count - 1, rest = number | 0; at >= end; at--) {
      const higher = (rest / 10) | 0;
      bytes[at] = ZERO + rest - 10 * higher;
      rest = higher;
    }
    this.end = end + count;
  }

  private ascii(text: string): void {
    const bytes = this.room(text.length);
    for (let at = 0; at < text.length; at++) bytes[this.end++] = text.charCodeAt(at);
  }

  private room(length: number): Buffer {
    if (this.end + length > this.bytes.length) {
      const larger = Buffer.allocUnsafe(2 * this.end + length);
      this.bytes.copy(larger, 0, 0, this.end);
      this.bytes = larger;
    }
    return this.bytes;
  }
}
