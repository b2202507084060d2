/** A number that was written with a currency, or with an accounting sign such as parentheses. */
export interface Amount {
  /** The digits and their separators, without a sign. */
  digits: string;
  negative: boolean;
  /** The ISO code if the symbol identifies one, and otherwise the currency as written. */
  currency: string | undefined;
}

/** A symbol such as $, US$ or R$, a code such as EUR, or a common abbreviation. */
const CURRENCY = /[A-Z]{0,3}\p{Sc}|[A-Z]{3}|(?:[kK]r|S?Fr|Rs)\.?|zł|Kč|Ft|lei|Rp|RM|TL|R|руб\.?|[円元원]/u.source;
const AMOUNT = new RegExp(
  String.raw`^(?<before>[-+( ]*)(?<prefix>${CURRENCY})?(?<between>[-+( ]*)(?<digits>[.,]?\d(?:[\d.,'’ ]*\d)?)(?:[.,]--?)?(?<after>[-) ]*)(?<suffix>${CURRENCY})?(?<end>[-) ]*)$`,
  'u',
);
/** A spreadsheet's accounting format shows zero as a dash beside the currency. */
const ZERO = new RegExp(`^(?:(${CURRENCY}) *-|- *(${CURRENCY}))$`, 'u');
/** The valid arrangements of signs, with 0 for the digits, and whether each is negative. */
const SIGNS = new Map(Object.entries({ '0': false, '+0': false, '-0': true, '0-': true, '(0)': true }));
const CODES = new Map(Object.entries({ '€': 'EUR', '£': 'GBP', US$: 'USD', R$: 'BRL', '₹': 'INR', '₩': 'KRW' }));

let knownCodes: ReadonlySet<string> | undefined;

/** Parses text such as `-$5`, `(1,183.23)`, `20,50 €`, `20.50-` or `Fr. 12.-`. Returns `undefined` for other text. */
export function amountOf(text: string): Amount | undefined {
  const zero = ZERO.exec(text);
  const parts: Partial<Record<string, string>> | undefined = zero
    ? { prefix: zero[1] ?? zero[2], digits: '0' }
    : AMOUNT.exec(text)?.groups;
  if (!parts) return undefined;
  const { before = '', between = '', after = '', end = '', digits = '', prefix, suffix } = parts;
  const negative = SIGNS.get(`${before}${between}0${after}${end}`.replaceAll(' ', ''));
  const currency = prefix ?? suffix;
  // In "$5 USD", the code says which dollar it is.
  const code = [suffix, prefix].find((each) => each !== undefined && /^[A-Z]{3}$/.test(each));
  if (negative === undefined || (prefix && suffix && (code !== suffix || !/\p{Sc}/u.test(prefix)))) return undefined;
  knownCodes ??= new Set([...Intl.supportedValuesOf('currency'), 'RMB']);
  if (code && !knownCodes.has(code)) return undefined;
  return { digits, negative, currency: code ?? (currency && (CODES.get(currency) ?? currency)) };
}
