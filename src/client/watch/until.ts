import { show } from '../../base/describe.js';
import { toShownJson } from '../../base/encoding/json-text.js';
import { TerminalError } from '../../base/errors.js';
import type { State } from './subscription.js';

/** What a condition in text looks like, for help texts and errors. */
export const UNTIL_FORM = 'NAME=VALUE or NAME=VALUE|VALUE, such as status=paid|failed';

/**
 * Parses the condition of a caller who has no code to give: `status=paid|failed`, or `order.items.0=7`. Values are
 * compared as JSON shows them, and text without its quotes. Returns undefined if `text` has another form.
 */
export function parseUntil(text: string): ((state: State) => boolean) | undefined {
  const [, path, values] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (path === undefined) return undefined;
  const [name, ...inner] = path.split('.') as [string, ...string[]];
  const wanted = values!.split('|');
  return (state) => {
    if (!Object.hasOwn(state, name)) {
      const known = Object.keys(state).join(', ') || 'none';
      const message = `The condition names the state ${show(name)}, which is not declared; there is ${known}.`;
      throw new TerminalError(message, { code: 'invalid-request' });
    }
    let value: unknown = JSON.parse(toShownJson(state[name]));
    for (const part of inner) value = Object.hasOwn(Object(value), part) ? Object(value)[part] : null;
    return wanted.includes(typeof value === 'string' ? value : JSON.stringify(value));
  };
}
