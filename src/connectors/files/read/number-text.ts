import { show } from '../../../base/describe.js';
import { AmbiguityError } from '../../../base/time/ambiguity.js';
import { amountOf } from './money-text.js';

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

/** Longer text is no amount, and would make the patterns slow. */
const MAX_AMOUNT_CHARS = 64;
/** Wherever these are the money, a comma separates thousands. */
const POINT_CURRENCIES = /^(?:GBP|INR|KRW|[¥円元원])$/;

/** What text may mean as a number. */
export interface Readings {
  /** Its value if the decimal mark is a point, or NaN. */
  withPoint: number;
  /** Its value if the decimal mark is a comma, or NaN. */
  withComma: number;
  currency: string | undefined;
}

export function readings(text: string): Readings {
  // Full-width forms, no-break spaces, and the typographic minus and dash.
  const plain = /[^ -~]/.test(text)
    ? text.replace(/[\uff01-\uff5e\uffe0-\uffe6\s]/g, narrow).replace(/[−–]/g, '-')
    : text;
  const bare = readingsOf(plain, 1, undefined);
  if (isNumber(bare) || plain.length > MAX_AMOUNT_CHARS) return bare;
  const amount = amountOf(plain);
  return amount ? readingsOf(amount.digits, amount.negative ? -1 : 1, amount.currency) : bare;
}

export function isNumber({ withPoint, withComma }: Readings): boolean {
  return Number.isFinite(withPoint) || Number.isFinite(withComma);
}

function readingsOf(text: string, sign: number, currency: string | undefined): Readings {
  return {
    withPoint: WITH_POINT.test(text) ? sign * Number(text.replace(/[, '’]/g, '')) : Number.NaN,
    withComma: WITH_COMMA.test(text) ? sign * Number(text.replace(/[. '’]/g, '').replace(',', '.')) : Number.NaN,
    currency,
  };
}

function narrow(character: string): string {
  return /\s/.test(character) ? ' ' : character.normalize('NFKC');
}

/** What is known of the column that a number stands in. */
export interface NumberColumn {
  /** The decimal mark that other values in it have beyond doubt. */
  readonly usualMark: DecimalMark | undefined;
  /** Called with the currency of each value that has one. */
  onCurrency(currency: string): void;
}

/** Whether a value that can be read both ways, such as 1.234 or $1,234, has a decimal point if it has any. */
function pointIsMeant(text: string, currency: string | undefined, pointIsLikely: boolean): boolean {
  if (currency === undefined) return pointIsLikely && text.includes('.');
  // $1.234 is a price of fuel in one country and a thousand pesos in another.
  return pointIsLikely && (POINT_CURRENCIES.test(currency) || (/^(?:\$|USD)$/.test(currency) && text.includes(',')));
}

/** With `pointIsLikely`, 1.234 is read as a program would write it. 1,234 needs more: the mark, or the column's example. */
export function toNumber(
  text: string,
  decimal: DecimalMark | undefined,
  pointIsLikely: boolean,
  column?: NumberColumn,
): number {
  if (PLAIN_INTEGER.test(text)) return Number(text) + 0;
  const { withPoint, withComma, currency } = readings(text);
  const both = !Number.isNaN(withPoint + withComma) && withPoint !== withComma;
  const mark = decimal ?? (both ? column?.usualMark : undefined);
  if (both && !mark && !pointIsMeant(text, currency, pointIsLikely)) {
    throw new AmbiguityError(
      `${show(text)} is ambiguous: set decimal to '.' if it means ${withPoint}, or to ',' if it means ${withComma}.`,
    );
  }
  const number = mark === ',' || (!mark && Number.isNaN(withPoint)) ? withComma : withPoint;
  if (!Number.isFinite(number)) {
    // A percentage may be wanted as 12 or as 0.12, and a debit is negative to one party only.
    const advice = /\d ?(?:%|[CD]R)$/i.test(text) ? ": declare the column as 'text', and convert it in map()" : '';
    throw new Error(
      `${show(text)} is not a number${advice || (decimal ? ` with the decimal mark '${decimal}'` : '')}.`,
    );
  }
  if (Math.abs(number) > Number.MAX_SAFE_INTEGER && !/[\d.,]e[+-]?\d/i.test(text)) {
    throw new Error(`${show(text)} has more digits than a number can hold: declare the column as 'text'.`);
  }
  if (currency !== undefined) column?.onCurrency(currency);
  // Adding zero turns -0 into 0.
  return number + 0;
}
