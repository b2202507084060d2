import type { TableLayout } from '../text/decoder.js';
import type { TextBuffer } from '../text/text-buffer.js';

/** Zeek writes the directive in lower case, with a tab in place of the colon. */
const FIELDS = /^#(?:Fields:|fields\t)\s*(\S.*)$/;

/** The column names in a `#Fields:` directive. `undefined` for any other line. */
export function fieldsIn(directive: string): string[] | undefined {
  return FIELDS.exec(directive)?.[1]
    ?.split(/[\s,]+/)
    .filter(Boolean);
}

/**
 * Detects a W3C extended log, as IIS, CloudFront and Exchange write it. Returns `undefined` if the file does not start
 * with directives that name its fields. The delimiter is detected from the first entry, so the result is `'incomplete'`
 * until that entry is buffered.
 */
export function findLogTable(start: TextBuffer, given: string | undefined): TableLayout | 'incomplete' | undefined {
  const buffer = start.preview(start.unread);
  let header: string[] | undefined;
  let commas = false;
  while (buffer.skipToLineStart()) {
    const end = buffer.lineEnd(buffer.cursor);
    if (end < 0) break;
    const line = buffer.view.slice(buffer.cursor, end);
    if (line.trim() !== '' && !line.startsWith('#')) {
      const delimiter = given ?? (line.includes('\t') ? '\t' : commas ? ',' : ' ');
      return header && { kind: 'table', delimiter, header, decimalPoint: true, directives: true };
    }
    const fields = fieldsIn(line);
    if (fields) [header, commas] = [fields, line.includes(',')];
    buffer.consumeLine(end);
  }
  const inDirectives = /^(?:\xef\xbb\xbf)?#/.test(start.view.slice(start.cursor, start.cursor + 4));
  return header || (inDirectives && !buffer.ended) ? 'incomplete' : undefined;
}
