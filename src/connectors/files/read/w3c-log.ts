import type { TableLayout } from './decoder.js';
import type { TextWindow } from './text-window.js';

/** Zeek spells it in lower case, with a tab for the colon. */
const FIELDS = /^#(?:Fields:|fields\t)\s*(\S.*)$/;

/** The column names in a `#Fields:` directive. `undefined` for any other line. */
export function fieldsIn(directive: string): string[] | undefined {
  return FIELDS.exec(directive)?.[1]
    ?.split(/[\s,]+/)
    .filter(Boolean);
}

/**
 * The layout of a W3C extended log, as IIS, CloudFront and Exchange write it, or `undefined` if the directives at the
 * start of the file name no fields. Only the first entry shows the delimiter, so it is `'incomplete'` until that is there.
 */
export function findLogTable(start: TextWindow, given: string | undefined): TableLayout | 'incomplete' | undefined {
  const window = start.preview(start.unread);
  let header: string[] | undefined;
  let commas = false;
  while (window.atLineStart()) {
    const end = window.lineEnd(window.cursor);
    if (end < 0) break;
    const line = window.view.slice(window.cursor, end);
    if (line.trim() !== '' && !line.startsWith('#')) {
      const delimiter = given ?? (line.includes('\t') ? '\t' : commas ? ',' : ' ');
      return header && { kind: 'table', delimiter, header, decimalPoint: true, directives: true };
    }
    const fields = fieldsIn(line);
    if (fields) [header, commas] = [fields, line.includes(',')];
    window.passLine(end);
  }
  const inDirectives = /^(?:\xef\xbb\xbf)?#/.test(start.view.slice(start.cursor, start.cursor + 4));
  return header || (inDirectives && !window.ended) ? 'incomplete' : undefined;
}
