import { SourceJson } from '../../../base/encoding/source-json.js';
import { SetupError } from '../../../base/errors.js';
import { findTable } from './csv-layout.js';
import { TableDecoder } from './csv-table.js';
import type { Decoder, Decoding, FileLayout } from './decoder.js';
import { RecordsDecoder } from './json-records.js';
import { jsonLayout, ValuesDecoder } from './json-values.js';
import { jsonLineDecoder, textLineDecoder } from './lines.js';
import type { TextWindow } from './text-window.js';

/** How much of a file's start its layout is learnt from. */
export const SAMPLE_BYTES: number = 64 * 1024;

/** Learns the layout from the start of the file. `undefined` until enough of it is there. */
export function detectDecoder<T>(window: TextWindow, decoding: Decoding<T>): Decoder<T> | undefined {
  const { file, format, settings, context } = decoding;
  if (format === 'text' || settings.format === 'jsonl') return decoderFor({ kind: 'lines' }, decoding);
  if (format === 'json' || format === 'jsonl') {
    const start = window.view.slice(0, SAMPLE_BYTES);
    // A .json file is often one line without a line break, which a follower would wait for in vain.
    const telling = format === 'json' ? /[[{\r\n]/ : /[\r\n]/;
    const enough = window.ended || start.length === SAMPLE_BYTES || telling.test(start.trimStart());
    return enough ? decoderFor(jsonLayout(start, format), decoding) : undefined;
  }
  const find = (length: number) => findTable(window, window.preview(length), settings, format === 'tsv', file);
  const table = find(SAMPLE_BYTES) ?? (window.unread > SAMPLE_BYTES ? find(window.unread) : undefined);
  for (const warning of table?.warnings ?? []) context.log.warn(warning);
  if (table) return decoderFor(table.layout, decoding);
  if (window.unread <= 2 * settings.maxLineBytes + 16 * SAMPLE_BYTES) return undefined;
  throw new SetupError(`No table was found in the first ${window.unread.toLocaleString('en-US')} bytes of ${file}.`);
}

/** The decoder that goes on from a layout, be it just learnt or stored in a position. */
export function decoderFor<T>(layout: FileLayout, decoding: Decoding<T>): Decoder<T> {
  const { file, format, settings, context } = decoding;
  const table = format === 'csv' || format === 'tsv';
  if (table !== (layout.kind === 'table') || (format === 'text' && layout.kind !== 'lines')) {
    throw new SetupError(`${file} was begun in another format, so it cannot be continued as ${format}.`);
  }
  if (layout.kind === 'table') return new TableDecoder(layout, decoding);
  if (format === 'text') return textLineDecoder(settings.parse ?? ((line) => line as T));
  const json = new SourceJson(settings, context);
  const path = settings.recordsPath;
  if (layout.kind === 'records' && JSON.stringify(layout.path) !== JSON.stringify(path)) {
    throw new SetupError(
      `${file} was begun with records: '${layout.path.join('.')}', so it cannot be continued without that option.`,
    );
  }
  if (layout.kind === 'records') return new RecordsDecoder(layout, json);
  if (path) return RecordsDecoder.between(layout, path, json);
  return layout.kind === 'values' ? new ValuesDecoder(layout, json) : jsonLineDecoder(json);
}
