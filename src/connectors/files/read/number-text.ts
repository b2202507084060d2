import { show } from '../../../describe.js';
import { AmbiguityError } from '../../../time/ambiguity.js';

/** The character between a number's whole part and its fraction. */
export type DecimalMark = '.' | ',';

const PLAIN_INTEGER = /^-?\d{1,15}$/;

const form = (groups: string, mark: string): RegExp =>
  new RegExp(
    String.raw`^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[${groups}]\d{2})*(?:[${groups}]\d{3})+)(?:${mark}\d*)?|${mark}\d+)(?:e[+-]?\d+)?$`,
    'i',
  );
const WITH_POINT = form(", '’", String.raw`\.`);
const WITH_COMMA = form(". '’", ',');

/** The value of the text with a decimal point and with a decimal comma; NaN where it has none. */
export function readings(text: string): [number, number] {
  // Full-width digits, no-break spaces and the typographic minus.
  const plain = /[^ -~]/.test(text) ? text.replace(/[\uff01-\uff5e\s]/g, narrow).replace('−', '-') : text;
  return [
    WITH_POINT.test(plain) ? Number(plain.replace(/[, '’]/g, '')) : Number.NaN,
    WITH_COMMA.test(plain) ? Number(plain.replace(/[. '’]/g, '').replace(',', '.')) : Number.NaN,
  ];
}

function narrow(character: string): string {
  return /\s/.test(character) ? ' ' : character.normalize('NFKC');
}

/** With `pointIsLikely`, 1.234 is read as a program would write it. 1,234 always needs the mark to be declared. */
export function toNumber(text: string, decimal: DecimalMark | undefined, pointIsLikely: boolean): number {
  if (PLAIN_INTEGER.test(text)) return Number(text) + 0;
  const [withPoint, withComma] = readings(text);
  const both = !Number.isNaN(withPoint + withComma) && withPoint !== withComma;
  if (both && !decimal && !(pointIsLikely && text.includes('.'))) {
    throw new AmbiguityError(
      `${show(text)} is ambiguous: set decimal to '.' if it means ${withPoint}, or to ',' if it means ${withComma}.`,
    );
  }
  const number = decimal === ',' || (!decimal && Number.isNaN(withPoint)) ? withComma : withPoint;
  if (!Number.isFinite(number)) {
    throw new Error(`${show(text)} is not a number${decimal ? ` with the decimal mark '${decimal}'` : ''}.`);
  }
  if (Math.abs(number) > Number.MAX_SAFE_INTEGER && !/e/i.test(text)) {
    throw new Error(`${show(text)} has more digits than a number can hold: declare the column as 'text'.`);
  }
  // Adding zero turns -0 into 0.
  return number + 0;
}
