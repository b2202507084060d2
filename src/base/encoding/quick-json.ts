import { ObjectShape } from './shapes.js';
import { textOf } from './short-text.js';

/** A longer text is left to `JSON.parse`, whose fixed cost per call then no longer matters. */
const MAX_BYTES = 1024;
const MAX_DEPTH = 8;
/** Bounds the property names that are learned. Input with more uses its names as data, and gains nothing. */
const MAX_NAMES = 512;
/** With at most this many digits, a number and its power of ten are exact, so their quotient is rounded as in `JSON.parse`. */
const MAX_DIGITS = 15;
/** The most values that are skipped after repeated failures. */
const MAX_BACKOFF = 256;

const SPACE = 0x20;
const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const POINT = 0x2e;
const ZERO = 0x30;
const COLON = 0x3a;
const OPEN_ARRAY = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_ARRAY = 0x5d;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;

const POWERS = Array.from({ length: MAX_DIGITS + 1 }, (_, power) => Number(`1e${power}`));
const WORDS = [true, false, null].map((value) => ({ value, bytes: Buffer.from(String(value)) }));

/** A node in the tree of the property sequences seen so far. `next` holds the properties that have followed this one. */
interface Property {
  /** The bytes from the brace or comma up to the colon, as 32-bit words. The last word may overlap the one before. */
  readonly words: Int32Array;
  readonly length: number;
  readonly shape: ObjectShape;
  readonly next: Property[];
}

/**
 * Parses small JSON values straight from bytes, by predicting the property names from earlier values. It handles only
 * ASCII without escapes or exponents, and leaves all else, errors too, to `JSON.parse`. It is kept because the keyed and
 * tumbling rows of the benchmark run at least a third faster with it.
 */
export class QuickJson {
  private readonly root: Property = { words: new Int32Array(0), length: 0, shape: ObjectShape.of({})!, next: [] };
  private viewed: Buffer | undefined;
  private view: DataView = new DataView(new ArrayBuffer(0));
  private names = 0;
  /** A reused array for the values of the object being parsed, at each depth. */
  private readonly values = Array.from({ length: MAX_DEPTH }, (): unknown[] => [undefined]);
  private at = 0;
  /** How many values to skip. It doubles with each failure in a row, so that unsuitable input costs next to nothing. */
  private toSkip = 0;
  private backoff = 0;

  /** What `JSON.parse` would make of these bytes, or undefined if the caller must use `JSON.parse`. */
  parse(bytes: Buffer, from: number, to: number): unknown {
    if (to - from > MAX_BYTES || (this.toSkip > 0 && this.toSkip-- > 0)) return undefined;
    if (bytes !== this.viewed) {
      this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
      this.viewed = bytes;
    }
    this.at = from;
    const value = this.value(bytes, to, 0);
    if (value !== undefined && this.at === to) {
      this.backoff = 0;
      return value;
    }
    this.toSkip = this.backoff;
    this.backoff = Math.min(MAX_BACKOFF, 2 * this.backoff + 1);
    return undefined;
  }

  /** Skips spaces, and returns the byte after them, or 0 at the end. */
  private peek(bytes: Buffer, to: number): number {
    for (; this.at < to; this.at++) {
      const byte = bytes[this.at]!;
      if (byte !== SPACE) return byte;
    }
    return 0;
  }

  private value(bytes: Buffer, to: number, depth: number): unknown {
    const first = this.peek(bytes, to);
    if (first === QUOTE) return this.text(bytes, to);
    if (first < COLON) return this.number(bytes, to, first === MINUS);
    if (depth === MAX_DEPTH) return undefined;
    if (first === OPEN_OBJECT) return this.object(bytes, to, depth);
    if (first === OPEN_ARRAY) return this.array(bytes, to, depth);
    for (const word of WORDS) if (this.consumes(bytes, to, word.bytes)) return word.value;
    return undefined;
  }

  private object(bytes: Buffer, to: number, depth: number): unknown {
    const values = this.values[depth]!;
    let property: Property | undefined = this.root;
    for (let count = 0; ; count++) {
      property = this.expected(property, to) ?? this.learn(property, bytes, to);
      if (!property) return count === 0 ? this.emptyObject(bytes, to) : undefined;
      const first = bytes[this.at]!;
      const isDigit = first >= ZERO && first < COLON;
      const value = isDigit ? this.number(bytes, to, false) : this.value(bytes, to, depth + 1);
      if (value === undefined) return undefined;
      values[count] = value;
      const mark = this.peek(bytes, to);
      if (mark === COMMA) continue;
      this.at++;
      return mark === CLOSE_OBJECT ? property.shape.make(values) : undefined;
    }
  }

  private emptyObject(bytes: Buffer, to: number): object | undefined {
    this.at++;
    const mark = this.peek(bytes, to);
    this.at++;
    return mark === CLOSE_OBJECT ? {} : undefined;
  }

  /** Consumes the next property's name if it is one that has followed this property before. */
  private expected({ next }: Property, to: number): Property | undefined {
    const { view, at: start } = this;
    for (let choice = 0; choice < next.length; choice++) {
      const { words, length } = next[choice]!;
      const last = words.length - 1;
      if (start + length > to || view.getInt32(start + length - 4, true) !== words[last]) continue;
      let word = 0;
      while (word < last && view.getInt32(start + 4 * word, true) === words[word]) word++;
      if (word < last) continue;
      this.at = start + length;
      return next[choice];
    }
    return undefined;
  }

  /** Parses an unexpected property name, and adds it to the tree. On failure, the position is unchanged. */
  private learn({ next, shape }: Property, bytes: Buffer, to: number): Property | undefined {
    const start = this.at++;
    const name = this.names < MAX_NAMES && this.peek(bytes, to) === QUOTE ? this.text(bytes, to) : undefined;
    const longer = name !== undefined && this.peek(bytes, to) === COLON ? shape.with(name) : undefined;
    if (!longer) {
      this.at = start;
      return undefined;
    }
    const length = ++this.at - start;
    const words = new Int32Array(Math.ceil(length / 4));
    for (let word = 0; word < words.length; word++)
      words[word] = this.view.getInt32(start + Math.min(4 * word, length - 4), true);
    this.names++;
    next.push({ words, length, shape: longer, next: [] });
    return next.at(-1);
  }

  private array(bytes: Buffer, to: number, depth: number): unknown {
    const items: unknown[] = [];
    this.at++;
    if (this.peek(bytes, to) === CLOSE_ARRAY) {
      this.at++;
      return items;
    }
    for (;;) {
      const item = this.value(bytes, to, depth + 1);
      if (item === undefined) return undefined;
      items.push(item);
      const mark = this.peek(bytes, to);
      this.at++;
      if (mark !== COMMA) return mark === CLOSE_ARRAY ? items : undefined;
    }
  }

  private text(bytes: Buffer, to: number): string | undefined {
    const start = this.at + 1;
    for (let at = start; at < to; at++) {
      const byte = bytes[at]!;
      if (byte === QUOTE) {
        this.at = at + 1;
        return textOf(bytes, start, at);
      }
      if (byte < SPACE || byte > 0x7f || byte === BACKSLASH) break;
    }
    return undefined;
  }

  private number(bytes: Buffer, to: number, isNegative: boolean): number | undefined {
    const start = isNegative ? this.at + 1 : this.at;
    let at = start;
    // The first nine digits use 32-bit arithmetic, which is faster and covers most numbers.
    let small = 0;
    for (const end = Math.min(to, start + 9); at < end; at++) {
      const digit = bytes[at]! - ZERO;
      if (digit < 0 || digit > 9) break;
      small = (10 * small + digit) | 0;
    }
    let number = small;
    let point = -1;
    for (; at < to; at++) {
      const digit = bytes[at]! - ZERO;
      if (digit >= 0 && digit <= 9) number = 10 * number + digit;
      else if (digit === POINT - ZERO && point < 0) point = at;
      else break;
    }
    const whole = (point < 0 ? at : point) - start;
    const decimals = point < 0 ? 0 : at - point - 1;
    if (whole === 0 || whole + decimals > MAX_DIGITS || (whole > 1 && bytes[start] === ZERO)) return undefined;
    if (point >= 0 && decimals === 0) return undefined;
    this.at = at;
    if (whole <= 9 && point < 0 && !isNegative) return small;
    return (isNegative ? -number : number) / POWERS[decimals]!;
  }

  private consumes(bytes: Buffer, to: number, expected: Uint8Array): boolean {
    const { at: start } = this;
    const { length } = expected;
    if (start + length > to) return false;
    for (let at = 0; at < length; at++) if (bytes[start + at] !== expected[at]) return false;
    this.at = start + length;
    return true;
  }
}
