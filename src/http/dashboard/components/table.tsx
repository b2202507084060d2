import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { NONE, whole } from '../format.js';

/** One column of a table. */
export interface Column<Row> {
  title: string;
  cell(row: Row): ComponentChildren;
  /** A `numeric` column is aligned right, and `prose` may wrap over several lines. */
  kind?: 'numeric' | 'prose';
  /** The tooltip of the title. */
  help?: string;
}

interface TableProps<Row> {
  name: string;
  rows: readonly Row[];
  /** The first column is the row's header. Columns that are `false` are left out. */
  columns: readonly (Column<Row> | false)[];
  /** A row's identity between renders. The default is its index. */
  keyOf?(row: Row): string | number;
  /** How many rows to show until the user asks for all. */
  first?: number;
}

/** A table that scrolls sideways where it does not fit. On a phone, each row is a block of named values. */
export function Table<Row>({ name, rows, columns, keyOf, first = Infinity }: TableProps<Row>): VNode {
  const [all, setAll] = useState(false);
  const shown = columns.filter((column) => column !== false);
  return (
    <>
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it */}
      <section class="table" aria-label={`Table of ${name}`} tabIndex={0}>
        <table>
          <thead>
            <tr>
              {shown.map(({ title, kind, help }) => (
                <th key={title} scope="col" class={kind} title={help}>
                  {title}
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {(all ? rows : rows.slice(0, first)).map((row, index) => (
              <tr key={keyOf?.(row) ?? index}>
                {shown.map(({ title, kind, cell }, at) => {
                  const Cell = at === 0 ? 'th' : 'td';
                  const content = cell(row);
                  return (
                    <Cell
                      key={title}
                      class={kind}
                      scope={at === 0 ? 'row' : undefined}
                      data-title={title}
                      data-blank={content === NONE || content === false}
                    >
                      {content}
                    </Cell>
                  );
                })}
              </tr>
            ))}
          </tbody>
        </table>
      </section>
      {rows.length > first && (
        <button type="button" class="more" onClick={() => setAll(!all)}>
          {all ? `Show the first ${first}` : `Show all ${whole(rows.length)}`}
        </button>
      )}
    </>
  );
}
