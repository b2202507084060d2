/**
 * The languages whose names are known. A word that means different months in two of them, such as listopad, is refused.
 */
const LANGUAGES = 'de de-AT fr fr-CA es it pt nl sv da nb fi pl cs sk hr hu ro tr id ru uk el'.split(' ');

const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const WEEKDAYS = 'sunday monday tuesday wednesday thursday friday saturday'.split(' ');
/** Abbreviations that are written by Windows, Java and C libraries, though not by `Intl`. */
const MORE_MONTHS: [string, number[]][] = [['mrz', [3]]];
const MORE_WEEKDAYS: [string, number[]][] = [['weds', [3]]];

const DATE = { day: 'numeric', month: 'long', year: 'numeric' } as const;

/** The numbers of the months or weekdays that each word may mean. */
type Names = Map<string, number[]>;

let foreignMonths: Names | undefined;
let foreignWeekdays: Names | undefined;

/** The months, from 1, that a word in lower case may name. */
export function monthsNamed(word: string): readonly number[] {
  const english = word.length < 3 ? -1 : MONTHS.findIndex((name) => name.startsWith(word));
  if (english >= 0) return [english + 1];
  foreignMonths ??= namesFromIntl('month', new Map(MORE_MONTHS));
  return foreignMonths.get(word) ?? [];
}

/** The days of the week, with Sunday as 0, that a word in lower case may name. */
export function weekdaysNamed(word: string): readonly number[] {
  const english = word.length < 3 ? -1 : WEEKDAYS.findIndex((name) => name.startsWith(word));
  if (english >= 0) return [english];
  foreignWeekdays ??= namesFromIntl('weekday', new Map(MORE_WEEKDAYS), ['en', 'ja', 'zh', 'zh-TW', 'ko']);
  return foreignWeekdays.get(word) ?? [];
}

/** Takes tens of milliseconds, so it runs only once a word that is not English is met. */
function namesFromIntl(part: 'month' | 'weekday', names: Names, moreLanguages: string[] = []): Names {
  const add = (word: string, number: number): void => {
    const numbers = names.get(word) ?? [];
    if (!numbers.includes(number)) names.set(word, [...numbers, number]);
  };
  for (const language of Intl.DateTimeFormat.supportedLocalesOf([...LANGUAGES, ...moreLanguages])) {
    // Many languages inflect a name when it stands beside a day.
    for (const style of [{ [part]: 'long' }, { [part]: 'short' }].flatMap((alone) => [alone, { ...DATE, ...alone }])) {
      const format = new Intl.DateTimeFormat(language, { ...style, timeZone: 'UTC' });
      for (let index = 0; index < (part === 'month' ? 12 : 7); index++) {
        // 1 January 2023 was a Sunday.
        const date = part === 'month' ? Date.UTC(2023, index, 1) : Date.UTC(2023, 0, 1 + index);
        const name = format.formatToParts(date).find(({ type }) => type === part)?.value ?? '';
        const word = name.normalize('NFKC').toLowerCase().replace(/\.$/, '');
        const number = part === 'month' ? index + 1 : index;
        add(word, number);
        // C libraries cut names to three letters.
        if (part === 'weekday' && word.length > 3) add(word.slice(0, 3), number);
      }
    }
  }
  return names;
}
