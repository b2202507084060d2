import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { whole } from '../format.js';
import { UserText } from './user-text.js';

const ONE_LINE_CHARS = 80;
/** How much of a listing is shown at first. A value may take megabytes, which would stall the page. */
const FIRST_CHARS = 4000;

/** A stored value as JSON: on one line if it is short, and otherwise in a box of its own. */
export function Value({ value }: { value: unknown }): VNode {
  const text = useMemo(() => jsonText(value), [value]);
  if (text.length > ONE_LINE_CHARS) return <Listing text={text} />;
  return (
    <code>
      <UserText text={text} />
    </code>
  );
}

/** Indented JSON, in which an object or array that fits on one line stays on one line. */
function jsonText(value: unknown, indent = ''): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? 'undefined';
  const inner = `${indent}  `;
  const isArray = Array.isArray(value);
  const items = Object.entries(value).map(
    ([name, item]) => (isArray ? '' : `${JSON.stringify(name)}: `) + jsonText(item, inner),
  );
  const [open, close] = isArray ? '[]' : '{}';
  const line = open + items.join(', ') + close;
  return line.length <= ONE_LINE_CHARS ? line : `${open}\n${inner}${items.join(`,\n${inner}`)}\n${indent}${close}`;
}

/** Lines of users' text in a box that scrolls. */
export function Listing({ text }: { text: string }): VNode {
  const [all, setAll] = useState(false);
  const isCut = !all && text.length > FIRST_CHARS;
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it
    <pre tabIndex={0}>
      <UserText text={text} lines max={all ? Infinity : FIRST_CHARS} />
      {isCut && (
        <button type="button" class="more" onClick={() => setAll(true)}>
          Show all {whole(text.length)} characters
        </button>
      )}
    </pre>
  );
}
