/** The parts of a date or of a time, as written but in lower case. */
export type Fields = Partial<Record<string, string>>;

/** Date text, split into fields. */
export interface DateParts {
  /** `weekday`, and either `year`, `month` and `day`, or the numbers `first`, `next` and `last` in an unknown order. */
  date: Fields;
  /** `hour`, `minute`, `second`, `fraction`, AM or PM as `meridiem` or `leadingMeridiem`, and the rest as `zone`. */
  time: Fields;
}

const MAX_DATE_CHARS = 120;
const raw = String.raw;

/** Latin, Greek and Cyrillic, in lower case. */
const LETTER = raw`[a-z\xdf-\u052f]`;
const WEEKDAY = raw`(?:(?<weekday>${LETTER}{2,}(?:-feira)?)\.?,? (?:den |the )?)?`;
const MONTH = raw`(?<month>${LETTER}{3,})\.?`;
const DAY = raw`(?<day>\d\d?)(?:st|nd|rd|th|er|o|\.)?`;
/** The word for "year" that follows the number in Russian and Ukrainian. */
const YEAR_WORD = raw`(?: ?[гр]\.)?`;
const ASIAN_WEEKDAY = raw`(?: ?\(?(?<weekday>[日月火水木金土](?:曜日)?|(?:星期|周|週)[一二三四五六日]|[일월화수목금토](?:요일)?)\)?)?`;

const DATES = [
  raw`${WEEKDAY}(?<year>\d{4})(?:[-/:]|\. ?)(?<month>\d\d?)(?:[-/:]|\. ?)(?<day>\d\d?)\.?`,
  raw`${WEEKDAY}${DAY}(?: de | of |[ /.-])?${MONTH},?(?: de |[ /-])?(?<year>\d{4}|\d\d(?!\d|(?<= \d\d)[:.]\d))${YEAR_WORD}`,
  raw`${WEEKDAY}(?<first>\d\d?)(?:[-/]|\. ?)(?<next>\d\d?)(?:[-/]|\. ?)(?<last>\d{4}|\d\d?)\.?${YEAR_WORD}`,
  raw`${WEEKDAY}${MONTH}[ /-]${DAY}(?:, ?|[ /-])(?<year>\d{4})`,
  raw`(?<year>\d{4})\.?[ /-]${MONTH}[ /-]${DAY}`,
  raw`(?<year>\d{4}) ?[年년] ?(?<month>\d\d?) ?[月월] ?(?<day>\d\d?) ?[日일]${ASIAN_WEEKDAY}`,
  // Eight digits alone could be a count, so a time has to follow.
  raw`(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)(?=[t _-]\d|\d{6})`,
].map((form) => new RegExp(`^${form}(?<rest>.*)$`));

/** What stands between a date and its time, with "at" in several languages. */
const JOIN = raw`(?:[t_:]|,? (?:(?:at|@|-|um|à|às|a las|alle(?: ore)?|om|klo?\.?|pukul|[oовv]) )?)`;
/** AM or PM before the time, as in Chinese, Japanese and Korean. */
const LEADING_MERIDIEM = '(?<leadingMeridiem>上午|下午|午前|午後|오전|오후|[ap]m)';
/** AM or PM after the time. The zones America/Lima and AMT also begin with "am", and must not match. */
const MERIDIEM = raw`(?: ?(?<meridiem>[ap])\.? ?m\.?(?!erica|t))?`;
/** After a colon, only a whole group of three digits is surely a fraction, and not a count of frames or ticks. */
const FRACTION = raw`(?:(?:[.,]|:(?=(?:\d{3})+(?!\d)))(?<fraction>\d+))?`;

const TIMES = [
  raw`(?:${JOIN}|(?=[上下午]))(?:${LEADING_MERIDIEM} ?)?(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)${FRACTION})?${MERIDIEM}(?: uhr)?`,
  // With a dash before it, 05:00 could be an offset, and in ISO 8601 T12.50 is half past twelve. So these forms need
  // seconds.
  raw`(?:${JOIN}|-)(?<hour>\d\d?)(?<mark>[:._-])(?<minute>\d\d)\k<mark>(?<second>\d\d)${FRACTION}${MERIDIEM}`,
  raw`(?!t)${JOIN}(?<hour>\d\d?)\.(?<minute>\d\d)${MERIDIEM}`,
  raw`(?:[t _]|-(?=\d{6}))?(?<hour>\d\d)(?<minute>\d\d)(?:(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?`,
  raw`${JOIN}?(?:${LEADING_MERIDIEM} ?)?(?<hour>\d\d?) ?[h時时시] ?(?<minute>\d\d?)(?: ?(?:min|m|分|분)(?: ?(?<second>\d\d?) ?[s秒초])?)?`,
  raw`${JOIN}(?<hour>\d\d?)(?= ?[ap]\.? ?m)${MERIDIEM}`,
  // A date alone may have a zone too.
  raw`(?=z$|\+\d\d:\d\d$| [a-z]+$)`,
].map((form) => new RegExp(raw`^${form}(?![\d:.,])(?<zone>.*)$`));

const CLOCK = raw`\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?`;
/**
 * Rewrites into date-then-time order: for a year after the time, as `date` prints it, and for a time before the date.
 */
const REORDERINGS: [RegExp, string][] = [
  [new RegExp(raw`^(.+?),? (${CLOCK})((?: ?[a-z+-][^ ]*)?) (\d{4})( .+)?$`), '$1 $4 $2$3$5'],
  [new RegExp(raw`^(${CLOCK}(?: (?:utc|gmt))?),? (?:- |on )?(.+)$`), '$2 $1'],
];
const NO_YEAR = new RegExp(raw`^(?:${LETTER}{3,} \d\d?|\d\d?[-/ ](?:\d\d?|${LETTER}{3,})) ${CLOCK}$`);
const NO_TIME: Fields = {};

/** Splits date text into fields. `undefined` if the text has none of the known forms. */
export function partsOf(text: string): DateParts | undefined {
  if (text.length > MAX_DATE_CHARS) return undefined;
  const plain = simplified(text);
  let parts = inUsualOrder(plain);
  for (const [form, order] of REORDERINGS) parts ??= inUsualOrder(plain.replace(form, order));
  return parts;
}

/** Whether the text is a day and a time without a year, as in syslog. */
export function lacksYear(text: string): boolean {
  return text.length <= MAX_DATE_CHARS && NO_YEAR.test(simplified(text));
}

function simplified(text: string): string {
  const plain = (/[^ -~]| {2}/.test(text) ? normalized(text) : text).toLowerCase().trim();
  if (plain.startsWith('[') && plain.endsWith(']')) return plain.slice(1, -1);
  // Go appends its monotonic clock, which counts from the start of the process and is no part of the date.
  return plain.includes(' m=') ? plain.replace(/ m=[+-][\d.]+$/, '') : plain;
}

/** Replaces full-width digits, unusual or repeated spaces and the typographic minus, and removes direction marks. */
function normalized(text: string): string {
  return text
    .normalize('NFKC')
    .replace(/[\u200e\u200f]/g, '')
    .replaceAll('−', '-')
    .replace(/\s+/g, ' ');
}

function inUsualOrder(plain: string): DateParts | undefined {
  for (const dateForm of DATES) {
    const date = dateForm.exec(plain)?.groups;
    if (!date) continue;
    if (date.rest === '') return { date, time: NO_TIME };
    // Only a date without separators may be followed directly by the digits of its time.
    if (/^\d/.test(date.rest!) && !/^\d{8}|[日일)]\d/.test(plain)) continue;
    for (const timeForm of TIMES) {
      const time = timeForm.exec(date.rest!)?.groups;
      if (time) return { date, time };
    }
  }
  return undefined;
}
