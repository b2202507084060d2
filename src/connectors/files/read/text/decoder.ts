import type { DateOrder } from '../../../../base/time/date-text.js';
import type { SourceContext } from '../../../../streams/source.js';
import type { Format, ReadSettings } from '../../source-options.js';
import type { Batch } from './batch.js';
import type { TextBuffer } from './text-buffer.js';

/** A file's layout, as detected from its start, and the decoder's state. It is part of a stored position. */
export type FileLayout = { kind: 'lines' } | ValuesLayout | RecordsLayout | TableLayout;

/** JSON values that follow one another, or are the items of an array. */
export interface ValuesLayout {
  kind: 'values';
  inArray: boolean;
  /** Set while the cursor is inside a value that is being skipped, such as one that was rejected as too long. */
  skipped?: Nesting | undefined;
}

/** JSON objects that each hold an array of records. */
export interface RecordsLayout {
  kind: 'records';
  /** The member names that lead from a top-level object to its array of records. */
  path: string[];
  /** How many objects along `path` enclose the cursor. */
  depth: number;
  /** Whether the array has been found in the current top-level object. */
  found: boolean;
  /** Whether the top-level objects are the items of an array. */
  inList: boolean;
  /** Whether the cursor is in the array of records, or in a value that is being skipped. */
  values: ValuesLayout;
}

/** The state of a scan through a JSON value: open brackets, and whether it is in a string or after a backslash. */
export interface Nesting {
  depth: number;
  inString: boolean;
  escaped: boolean;
}

export interface TableLayout {
  kind: 'table';
  delimiter: string;
  header: string[];
  /** Whether the start of the file suggests that the point in 1.234 is a decimal point. */
  decimalPoint: boolean;
  /** The inferred formats of the declared columns, by their declared names. Positions of older versions lack it. */
  habits?: [name: string, format: ColumnFormat][];
  /** How many fields most of the first rows have, if that is fewer than the header has. */
  rowWidth?: number;
  /** Set for a W3C extended log, whose lines that start with # are directives. */
  directives?: true;
}

/** The character between a number's whole part and its fraction. */
export type DecimalMark = '.' | ',';

/** How a column's values are written, as inferred from the first rows. It decides ambiguous values. */
export interface ColumnFormat {
  decimal?: DecimalMark;
  currency?: string;
  dateOrder?: DateOrder;
}

/** What is needed to decode one file. */
export interface DecodeContext<T> {
  /** The file's name, for messages. */
  file: string;
  format: Format;
  settings: ReadSettings<T>;
  context: SourceContext;
}

/** Turns text into records. After each call, the buffer's cursor and `layout` together are enough to resume from. */
export interface Decoder<T> {
  readonly layout: FileLayout;
  /** Decodes until the batch is full or the buffer holds no whole record. */
  decode(buffer: TextBuffer, batch: Batch<T>): void;
}
