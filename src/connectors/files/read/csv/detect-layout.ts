/*
 * Detects a table's delimiter and header. The first rows are parsed once with each candidate delimiter. The header is
 * the first row that has every declared column, or else the first row as wide as the table. Candidates are compared by
 * these scores in turn: the header has the declared columns; it looks like a header; commas are not merely part of the
 * values; more rows split into the header's width, and fewer are malformed; rows are wider. On a tie, the earlier
 * candidate wins.
 */

import { counted, messageOf, show } from '../../../../base/describe.js';
import { SetupError } from '../../../../base/errors.js';
import type { ReadSettings } from '../../source-options.js';
import { Batch } from '../text/batch.js';
import type { TableLayout } from '../text/decoder.js';
import type { TextBuffer } from '../text/text-buffer.js';
import { inferFormats, isUnitsRow } from './column-formats.js';
import { indexesOf, isEmptyCell } from './columns.js';
import { isNumber, numberCandidates } from './number-text.js';
import { CsvRows } from './rows.js';
import { findLogTable } from './w3c-log.js';

const DELIMITERS = [',', ';', '\t', '|'];
const SEP_LINE = /^"?sep=([\t -!#-~])"?[,;\t ]*$/i;
const DATE_START = /^\d{1,4}[-/.]\w{1,3}[-/.]\d{2}/;
/** Enough rows to get past a title and to measure the table's width. */
const SAMPLE_ROWS = 200;

type Settings = ReadSettings<unknown>;

interface SampleRow {
  cells: string[];
  line: number;
  end: number;
  /** Whether a malformed row precedes this one. */
  belowMalformed: boolean;
}

/** The start of a file, parsed with one candidate delimiter. */
interface Candidate {
  delimiter: string;
  /** The sampled rows, without blank and malformed ones. */
  rows: SampleRow[];
  malformed: Batch<unknown>;
  headerIndex: number;
  /** Whether the header holds every declared column. */
  confirmed: boolean;
  /** Scores to compare candidates by, the most important first. Higher is better. */
  scores: number[];
}

export interface FoundTable {
  layout: TableLayout;
  /** Warnings about guesses that may be wrong. */
  warnings: string[];
}

/**
 * Finds the delimiter and the header in `start`, a preview of `buffer`, and advances `buffer` past the header. Returns
 * `undefined`, and leaves `buffer` as it is, while there is too little data to decide.
 */
export function findTable(
  buffer: TextBuffer,
  start: TextBuffer,
  settings: Settings,
  tabsFirst: boolean,
  file: string,
): FoundTable | undefined {
  const log = settings.header || settings.headerLine ? undefined : findLogTable(start, settings.delimiter);
  // The decoder reads a W3C log's directives again, so the buffer is not advanced.
  if (log) return log === 'incomplete' ? undefined : { layout: log, warnings: [] };
  const announced = consumeSepLine(start);
  const given = settings.delimiter ?? announced;
  const { delimiter, rows, malformed, headerIndex, confirmed } = (
    given ? [given] : tabsFirst ? ['\t', ',', ';'] : DELIMITERS
  )
    .map((candidate) => parseWith(candidate, start, settings, file))
    .reduce((best, next) => (outranks(next.scores, best.scores) ? next : best));
  const hasNoHeader = settings.header !== undefined && settings.headerLine === undefined;
  if (rows.length + malformed.size < (hasNoHeader ? 1 : 2) && !start.ended) return undefined;

  const row = hasNoHeader ? undefined : rows[headerIndex];
  const guessed = !confirmed && !settings.header && !settings.headerLine;
  const [firstMalformed] = malformed.rejected;
  if (firstMalformed && !hasNoHeader && (!row || (guessed && row.belowMalformed))) {
    throw new SetupError(
      `The header cannot be read at ${firstMalformed.place} (set headerLine if it lies below): ${messageOf(firstMalformed.error)}`,
    );
  }
  if (settings.headerLine && row && row.line !== settings.headerLine) {
    throw new SetupError(
      `The headerLine of fileSource is ${settings.headerLine}, but no row starts on that line of ${file}.`,
    );
  }
  const header = settings.header ? [...settings.header] : row?.cells;
  if (!header || (!row && !hasNoHeader)) return undefined;

  buffer.consumeTo(row?.end ?? start.cursor);
  if (row) buffer.consumeLine(row.end);
  const below = rows.slice(row ? headerIndex + 1 : 0);
  const data = below.map(({ cells }) => cells);
  const warnings = [row && guessed ? headerWarning(row, headerIndex, file) : undefined];
  if (isUnitsRow(data)) {
    warnings.push(
      `Line ${below[0]!.line} of ${file} looks like a row of units, ${show(data[0]!.join(delimiter))}, but is read as data. To skip it, set headerLine to ${below[0]!.line} and name the columns in header.`,
    );
  }
  const layout: TableLayout = { kind: 'table', delimiter, header, ...inferFormats(data, header, delimiter, settings) };
  return { layout, warnings: warnings.filter((warning) => warning !== undefined) };
}

/** Consumes Excel's `sep=;` line, if the file starts with one, and returns the delimiter that it declares. */
function consumeSepLine(buffer: TextBuffer): string | undefined {
  const end = buffer.skipToLineStart() ? buffer.lineEnd(buffer.cursor) : -1;
  const delimiter = end < 0 ? undefined : SEP_LINE.exec(buffer.view.slice(buffer.cursor, end))?.[1];
  if (delimiter) buffer.consumeLine(end);
  return delimiter;
}

function parseWith(delimiter: string, start: TextBuffer, settings: Settings, file: string): Candidate {
  const buffer = start.preview(start.unread);
  const rows: SampleRow[] = [];
  const malformed = new Batch(file);
  new CsvRows(delimiter, true, settings.quotes).forEach(buffer, malformed, (cells, end) => {
    if (rows.length >= SAMPLE_ROWS || buffer.line < (settings.headerLine ?? 1) || cells.every(isEmptyCell)) return;
    rows.push({ cells, line: buffer.line, end, belowMalformed: malformed.size > 0 });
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
    : header?.belowMalformed === false &&
      Math.min(typical, header.cells.length) > 1 &&
      !looksLikeData(header) &&
      !/[;\t]/.test(header.cells.join(''));
  const split = rows.filter((row) => row.cells.length > 1);
  const aligned = split.filter((row) => row.cells.length === header?.cells.length);
  // Commas below a header that has none are decimal commas, or part of the text.
  const strayCommas = delimiter === ',' && header?.cells.length === 1 && typical > 1;
  const fit = split.length + aligned.length - malformed.size;
  const scores = [Number(confirmed), Number(plausible), Number(!strayCommas), fit, typical];
  return { delimiter, rows, malformed, headerIndex, confirmed, scores };
}

function outranks(scores: number[], others: number[]): boolean {
  const index = scores.findIndex((score, at) => score !== others[at]);
  return index >= 0 && scores[index]! > others[index]!;
}

/** The index of the first row that is as wide as the table. Titles and export details are narrower, or mostly empty. */
function guessHeader(rows: SampleRow[], typical: number): number {
  const spans = (row: SampleRow): boolean =>
    usedWidth(row) >= typical &&
    row.cells.filter((cell) => !isEmptyCell(cell)).length >= Math.max(2, (typical + 1) / 2);
  const index = typical > 1 ? rows.findIndex(spans) : 0;
  const [row, next, third] = rows.slice(Math.max(index, 0));
  if (!row || index < 0) return 0;
  // If that row is data, the header may be the narrower row just above it, which leaves some columns unnamed.
  if (looksLikeData(row) && next) {
    const above = rows[index - 1];
    const adjoins = above?.line === row.line - 1 && !looksLikeData(above);
    if (adjoins && (above.cells.length > 1 || index === 1)) return index - 1;
  }
  // A title can be as wide as a narrow table, but is then followed by a blank line.
  const setOff = next && next.line > row.line + 1 && third?.line === next.line + 1;
  return setOff && typical <= 3 && spans(next) && !looksLikeData(next) && looksLikeData(third) ? index + 1 : index;
}

function usedWidth({ cells }: SampleRow): number {
  return cells.findLastIndex((cell) => !isEmptyCell(cell)) + 1;
}

function looksLikeData({ cells }: SampleRow): boolean {
  return cells.some((cell) => DATE_START.test(cell) || isNumber(numberCandidates(cell)));
}

function headerWarning(header: SampleRow, rowsAbove: number, file: string): string | undefined {
  const choice = `Line ${header.line} of ${file} is taken for its header`;
  if (rowsAbove > 0)
    return `${choice}, skipping ${counted(rowsAbove, 'row')} above it; the headerLine option overrides that.`;
  if (looksLikeData(header))
    return `${choice}, though it looks like data; for a file without one, set the header option.`;
  return undefined;
}
