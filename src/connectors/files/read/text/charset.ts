import { isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';

// These patterns match bytes that are read as Latin-1. The first matches the bytes that Windows-1252 does not assign.
const UNASSIGNED = /[\x81\x8d\x8f\x90\x9d]/;
/** A run of high bytes. Western words have only an occasional one, while words in other scripts consist of them. */
const OTHER_SCRIPT = /[\x80-\x9f\xa1-\xff]{4}|(?<![A-Za-z])[\xb0-\xff]{3}(?![A-Za-z])/;
const UTF8_CHARACTER = /[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x9f][\x80-\xbf]|[\xe3\xf0][\x80-\xbf]{2}/;

/** Decodes the bytes of one record to text, or throws. It never silently substitutes a character. */
export class Charset {
  private windows1252: TextDecoder | undefined;
  /**
   * Whether valid UTF-8 can be accepted as it is. False after transcoding from a legacy encoding, which puts U+FFFD in
   * place of invalid bytes.
   */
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
    if (!this.windows1252) this.onFallback();
    this.windows1252 ??= new TextDecoder('windows-1252');
    return this.windows1252.decode(bytes, { stream: true });
  }
}
