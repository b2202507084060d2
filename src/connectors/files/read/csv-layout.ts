import { counted, messageOf, show } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import type { ReadSettings } from '../source-options.js';
import { Batch } from './batch.js';
import { indexesOf, isEmptyCell } from './csv-columns.js';
import { habitsOf, isUnitsRow } from './csv-habits.js';
import { CsvRows } from './csv-rows.js';
import type { TableLayout } from './decoder.js';
import { isNumber, readings } from './number-text.js';
import type { TextWindow } from './text-window.js';
import { findLogTable } from './w3c-log.js';

const DELIMITERS = [',', ';', '\t', '|'];
const SEP_LINE = /^"?sep=([\t -!#-~])"?[,;\t ]*$/i;
const DATE_START = /^\d{1,4}[-/.]\w{1,3}[-/.]\d{2}/;
/** Enough to see past a title and to tell a table's width. */
const SAMPLE_ROWS = 200;

type Settings = ReadSettings<unknown>;

interface SampleRow {
  cells: string[];
  line: number;
  end: number;
  /** Whether a row that could not be read lies above. */
  belowBroken: boolean;
}

/** The start of a file, read with one delimiter. */
interface Reading {
  delimiter: string;
  /** Without blank rows and broken ones. */
  rows: SampleRow[];
  broken: Batch<unknown>;
  headerIndex: number;
  /** Whether the header holds every declared column. */
  confirmed: boolean;
  /** Marks of a good fit, the weightiest first. */
  merits: number[];
}

export interface FoundTable {
  layout: TableLayout;
  /** Guesses that the user should hear of. */
  warnings: string[];
}

/**
 * Finds the delimiter and the header in `start`, a preview of `window`, and moves the window to the first row of data.
 * Returns `undefined`, having moved nothing, while there is too little to tell.
 */
export function findTable(
  window: TextWindow,
  start: TextWindow,
  settings: Settings,
  tabsFirst: boolean,
  file: string,
): FoundTable | undefined {
  const log = settings.header || settings.headerLine ? undefined : findLogTable(start, settings.delimiter);
  // The decoder reads the directives again, so the window stays where it is.
  if (log) return log === 'incomplete' ? undefined : { layout: log, warnings: [] };
  const announced = passSepLine(start);
  const given = settings.delimiter ?? announced;
  const { delimiter, rows, broken, headerIndex, confirmed } = (
    given ? [given] : tabsFirst ? ['\t', ',', ';'] : DELIMITERS
  )
    .map((candidate) => readWith(candidate, start, settings, file))
    .reduce((best, next) => (outranks(next.merits, best.merits) ? next : best));
  const headless = settings.header !== undefined && settings.headerLine === undefined;
  if (rows.length + broken.size < (headless ? 1 : 2) && !start.ended) return undefined;

  const row = headless ? undefined : rows[headerIndex];
  const guessed = !confirmed && !settings.header && !settings.headerLine;
  const [fault] = broken.rejected;
  if (fault && !headless && (!row || (guessed && row.belowBroken))) {
    throw new SetupError(
      `The header cannot be read at ${fault.place} (set headerLine if it lies below): ${messageOf(fault.error)}`,
    );
  }
  if (settings.headerLine && row && row.line !== settings.headerLine) {
    throw new SetupError(
      `The headerLine of fileSource is ${settings.headerLine}, but no row starts on that line of ${file}.`,
    );
  }
  const header = settings.header ? [...settings.header] : row?.cells;
  if (!header || (!row && !headless)) return undefined;

  window.passTo(row?.end ?? start.cursor);
  if (row) window.passLine(row.end);
  const below = rows.slice(row ? headerIndex + 1 : 0);
  const data = below.map(({ cells }) => cells);
  const warnings = [row && guessed ? doubtAbout(row, headerIndex, file) : undefined];
  if (isUnitsRow(data)) {
    warnings.push(
      `Line ${below[0]!.line} of ${file} looks like a row of units, ${show(data[0]!.join(delimiter))}, but is read as data. To skip it, set headerLine to ${below[0]!.line} and name the columns in header.`,
    );
  }
  const layout: TableLayout = { kind: 'table', delimiter, header, ...habitsOf(data, header, delimiter, settings) };
  return { layout, warnings: warnings.filter((warning) => warning !== undefined) };
}

function passSepLine(window: TextWindow): string | undefined {
  const end = window.atLineStart() ? window.lineEnd(window.cursor) : -1;
  const delimiter = end < 0 ? undefined : SEP_LINE.exec(window.view.slice(window.cursor, end))?.[1];
  if (delimiter) window.passLine(end);
  return delimiter;
}

function readWith(delimiter: string, start: TextWindow, settings: Settings, file: string): Reading {
  const window = start.preview(start.unread);
  const rows: SampleRow[] = [];
  const broken = new Batch(file);
  new CsvRows(delimiter, true, settings.quotes).forEach(window, broken, (cells, end) => {
    if (rows.length >= SAMPLE_ROWS || window.line < (settings.headerLine ?? 1) || cells.every(isEmptyCell)) return;
    rows.push({ cells, line: window.line, end, belowBroken: broken.size > 0 });
  });
  const widths = rows.map(usedWidth).sort((a, b) => a - b);
  const typical = widths[widths.length >> 1] ?? 1;
  const declared = Object.keys(settings.columns ?? {});
  const named = (row: SampleRow): boolean => declared.every((name) => indexesOf(name, row.cells).length > 0);
  const namedIndex = declared.length > 0 && !settings.header ? rows.findIndex(named) : -1;
  const fixed = settings.header || settings.headerLine;
  const headerIndex = fixed ? 0 : namedIndex >= 0 ? namedIndex : guessHeader(rows, typical);
  const header = rows[headerIndex];
  const confirmed = namedIndex === headerIndex;
  const plausible = settings.header
    ? header?.cells.length === settings.header.length
    : header?.belowBroken === false &&
      Math.min(typical, header.cells.length) > 1 &&
      !looksLikeData(header) &&
      !/[;\t]/.test(header.cells.join(''));
  const split = rows.filter((row) => row.cells.length > 1);
  const aligned = split.filter((row) => row.cells.length === header?.cells.length);
  // Commas below a header without any are decimal commas, or part of the text.
  const strayCommas = delimiter === ',' && header?.cells.length === 1 && typical > 1;
  const fit = split.length + aligned.length - broken.size;
  const merits = [Number(confirmed), Number(plausible), Number(!strayCommas), fit, typical];
  return { delimiter, rows, broken, headerIndex, confirmed, merits };
}

function outranks(merits: number[], others: number[]): boolean {
  const index = merits.findIndex((merit, at) => merit !== others[at]);
  return index >= 0 && merits[index]! > others[index]!;
}

/** The first row that is as wide as the table. Titles and export details are narrower, or mostly empty. */
function guessHeader(rows: SampleRow[], typical: number): number {
  const spans = (row: SampleRow): boolean =>
    usedWidth(row) >= typical &&
    row.cells.filter((cell) => !isEmptyCell(cell)).length >= Math.max(2, (typical + 1) / 2);
  const index = typical > 1 ? rows.findIndex(spans) : 0;
  const [row, next, third] = rows.slice(Math.max(index, 0));
  if (!row || index < 0) return 0;
  // The rows are wider than the header, or the header leaves columns unnamed.
  if (looksLikeData(row) && next) {
    const above = rows[index - 1];
    const adjoins = above?.line === row.line - 1 && !looksLikeData(above);
    if (adjoins && (above.cells.length > 1 || index === 1)) return index - 1;
  }
  // A title that happens to span a narrow table is set off by a blank line.
  const setOff = next && next.line > row.line + 1 && third?.line === next.line + 1;
  return setOff && typical <= 3 && spans(next) && !looksLikeData(next) && looksLikeData(third) ? index + 1 : index;
}

function usedWidth({ cells }: SampleRow): number {
  return cells.findLastIndex((cell) => !isEmptyCell(cell)) + 1;
}

function looksLikeData({ cells }: SampleRow): boolean {
  return cells.some((cell) => DATE_START.test(cell) || isNumber(readings(cell)));
}

function doubtAbout(header: SampleRow, rowsAbove: number, file: string): string | undefined {
  const choice = `Line ${header.line} of ${file} is taken for its header`;
  if (rowsAbove > 0)
    return `${choice}, skipping ${counted(rowsAbove, 'row')} above it; the headerLine option overrides that.`;
  if (looksLikeData(header))
    return `${choice}, though it looks like data; for a file without one, set the header option.`;
  return undefined;
}
