import { checkOptions } from '../settings.js';
import { type BigIntegers, checkBigIntegers, firstBigInteger, restoreBigIntegers } from './big-integers.js';

const SURROGATE_ESCAPE = /\\ud[89a-f]/i;
/** An escaped surrogate pair, half of one (captured), or any other escape. */
const ESCAPE = /\\(?:ud[89ab][\da-f]{2}\\ud[c-f][\da-f]{2}|(ud[89a-f][\da-f]{2})|.)/gis;

/** What a source's JSON may lose. */
type Loss = 'digits' | 'half-character';

/** The losses that were reported, by the settings of the source, which all its splits share. */
const reported = new WeakMap<object, Set<Loss>>();

/** Parses the JSON records of a source. Each kind of change to a value is reported once for the source. */
export class SourceJson {
  private readonly reported: Set<Loss>;

  constructor(
    private readonly settings: { readonly bigIntegers?: BigIntegers | undefined },
    private readonly context: { readonly id: string; readonly log: { warn(message: string): void } },
  ) {
    this.reported = reported.get(settings) ?? new Set();
    reported.set(settings, this.reported);
  }

  /** Throws as `JSON.parse` does. */
  parse(json: string): unknown {
    const whole = withoutHalfCharacters(json);
    const value: unknown = JSON.parse(whole);
    if (whole !== json && !this.reported.has('half-character')) {
      this.report(
        'half-character',
        'text with half of a surrogate pair, as when an emoji is cut in two. Each such half is replaced by U+FFFD',
      );
    }
    const { bigIntegers } = this.settings;
    if (bigIntegers) return restoreBigIntegers(whole, value, bigIntegers);
    const digits = this.reported.has('digits') ? undefined : firstBigInteger(whole);
    if (digits !== undefined) {
      this.report(
        'digits',
        `whole numbers beyond 2^53, such as ${digits.slice(0, 40)}, which lose their last digits and cannot be keys. To keep every digit, set its bigIntegers to 'bigint' or 'text'`,
      );
    }
    return value;
  }

  private report(loss: Loss, what: string): void {
    this.reported.add(loss);
    this.context.log.warn(`The source '${this.context.id}' reads ${what}.`);
  }
}

/**
 * `JSON.parse` for a source's `decode` or `parse` function, which never rounds an id. A whole number beyond 2⁵³ becomes
 * what `bigIntegers` says, and without that option it throws. Half of a surrogate pair becomes U+FFFD.
 * The type that you name is not checked.
 */
export function parseJson<T = unknown>(json: string, options: { bigIntegers?: BigIntegers } = {}): T {
  checkOptions(options, 'parseJson', ['bigIntegers']);
  const bigIntegers = checkBigIntegers(options.bigIntegers, 'The bigIntegers of parseJson');
  const whole = withoutHalfCharacters(String(json));
  const value: unknown = JSON.parse(whole);
  if (bigIntegers) return restoreBigIntegers(whole, value, bigIntegers) as T;
  const digits = firstBigInteger(whole);
  if (digits === undefined) return value as T;
  throw new Error(`The number ${digits.slice(0, 40)} would lose digits: set bigIntegers to 'bigint' or 'text'.`);
}

/** Half of a surrogate pair has no UTF-8 form, so a record that held one could not be stored. */
function withoutHalfCharacters(json: string): string {
  if (!json.includes('\\') || !SURROGATE_ESCAPE.test(json)) return json;
  return json.replace(ESCAPE, (found, half?: string) => (half ? '\\ufffd' : found));
}
