import type { DateOrder } from '../../../base/time/date-text.js';
import type { SourceContext } from '../../../streams/source.js';
import type { Format, ReadSettings } from '../source-options.js';
import type { Batch } from './batch.js';
import type { DecimalMark } from './number-text.js';
import type { TextWindow } from './text-window.js';

/** How a file is laid out, as learnt from its start, and how far decoding has got. It is part of a stored position. */
export type FileLayout = { kind: 'lines' } | ValuesLayout | RecordsLayout | TableLayout;

export interface ValuesLayout {
  kind: 'values';
  inArray: boolean;
  /** Set while the cursor is inside a value that was refused as too long. */
  skipped?: Nesting | undefined;
}

export interface RecordsLayout {
  kind: 'records';
  /** The names that lead from a top-level object to its array of records. */
  path: string[];
  /** How many objects along that path the cursor is in. */
  depth: number;
  /** Whether the present top-level object has shown the array. */
  found: boolean;
  /** Whether the top-level objects are the items of an array. */
  inList: boolean;
  /** Whether the cursor is in the array of records, or in a value that is passed over. */
  values: ValuesLayout;
}

export interface Nesting {
  depth: number;
  inString: boolean;
  escaped: boolean;
}

export interface TableLayout {
  kind: 'table';
  delimiter: string;
  header: string[];
  /** Whether the start of the file shows that 1.234 has a decimal point. */
  decimalPoint: boolean;
  /** What the first rows show of the declared columns, by their declared names. Older positions lack it. */
  habits?: [name: string, habit: ColumnHabit][];
  /** How many fields most of the first rows have, if that is fewer than the header has. */
  rowWidth?: number;
  /** Set for a W3C extended log, whose lines that start with # are directives. */
  directives?: true;
}

/** How a column's values are written. It settles those that have two readings. */
export interface ColumnHabit {
  decimal?: DecimalMark;
  currency?: string;
  dateOrder?: DateOrder;
}

/** What it takes to decode one file. */
export interface Decoding<T> {
  /** Its name, for messages. */
  file: string;
  format: Format;
  settings: ReadSettings<T>;
  context: SourceContext;
}

/** Turns text into records. It stops at the end of a record, so that the cursor and the layout are a position. */
export interface Decoder<T> {
  readonly layout: FileLayout;
  /** Decodes until the batch is full or the window holds no whole record. */
  decode(window: TextWindow, batch: Batch<T>): void;
}
