import { isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';

// Patterns over bytes, each read as the character of the same number.
const UNASSIGNED = /[\x81\x8d\x8f\x90\x9d]/;
/** Western words have an accent here and there; in other scripts every byte of a word is a high one. */
const OTHER_SCRIPT = /[\x80-\x9f\xa1-\xff]{4}|(?<![A-Za-z])[\xb0-\xff]{3}(?![A-Za-z])/;
const UTF8_CHARACTER = /[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x9f][\x80-\xbf]|[\xe3\xf0][\x80-\xbf]{2}/;

/** Turns the bytes of one record into text, or throws. No character is replaced in silence. */
export class Charset {
  private western: TextDecoder | undefined;
  /** Whether valid UTF-8 needs no second look. A legacy decoder has put U+FFFD for bytes that it did not know. */
  readonly trustsUtf8: boolean;

  constructor(
    private readonly encoding: string | undefined,
    private readonly onFallback: () => void,
  ) {
    this.trustsUtf8 = encoding === undefined || encoding.startsWith('utf-');
  }

  decode(bytes: Buffer): string {
    if (isUtf8(bytes)) {
      const text = bytes.toString();
      if (this.trustsUtf8 || !text.includes('\ufffd')) return text;
    }
    if (this.encoding !== undefined) throw new Error(`The text is not valid ${this.encoding}, the file's encoding.`);
    const view = bytes.toString('latin1');
    if (UNASSIGNED.test(view) || OTHER_SCRIPT.test(view) || UTF8_CHARACTER.test(view)) {
      throw new Error(
        "The text is not UTF-8 and does not look like Windows-1252: if it is in one encoding, name that in the encoding option, such as 'windows-1251' or 'shift_jis'.",
      );
    }
    if (!this.western) this.onFallback();
    this.western ??= new TextDecoder('windows-1252');
    return this.western.decode(bytes, { stream: true });
  }
}
