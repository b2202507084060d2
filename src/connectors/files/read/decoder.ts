import type { Batch } from './batch.js';
import type { TextWindow } from './text-window.js';

/** How a file is laid out, as learnt from its start, and how far decoding has got. It is part of a stored position. */
export type Layout = { kind: 'lines' } | ValuesLayout | TableLayout;

export interface ValuesLayout {
  kind: 'values';
  inArray: boolean;
  /** Set while the cursor is inside a value that was refused as too long. */
  skipped?: Nesting | undefined;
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
}

/** Turns text into records. It stops at the end of a record, so that the cursor and the layout are a position. */
export interface Decoder<T> {
  readonly layout: Layout;
  /** Decodes until the batch is full or the window holds no whole record. */
  decode(window: TextWindow, batch: Batch<T>): void;
}
