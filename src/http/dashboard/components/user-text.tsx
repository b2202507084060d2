import type { VNode } from 'preact';

// Control, bidirectional and zero-width characters. Line breaks and tabs are matched only by the second pattern.
const INVISIBLE = /([^\P{Cc}\n\t]|[\u061c\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff])/u;
const INVISIBLE_IN_A_LINE = new RegExp(`([\\n\\t]|${INVISIBLE.source.slice(1)}`, 'u');
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

interface UserTextProps {
  text: string;
  /** Keeps line breaks and tabs, as a stack needs. */
  lines?: boolean;
  /** Truncates the text after this many characters. */
  max?: number;
}

/** Text from a job's data. Invisible characters are shown as escapes, so that two different keys look different. */
export function UserText({ text, lines = false, max = Infinity }: UserTextProps): VNode {
  if (text === '') return <i class="muted">empty</i>;
  const shown = text.length > max ? `${text.slice(0, max).toWellFormed()}…` : text;
  return (
    <bdi class="user-text">
      {shown
        .split(lines ? INVISIBLE : INVISIBLE_IN_A_LINE)
        .map((part, at) => (at % 2 === 0 ? part : <span class="escape">{escapeOf(part)}</span>))}
    </bdi>
  );
}

function escapeOf(character: string): string {
  return SHORT_ESCAPES[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}
