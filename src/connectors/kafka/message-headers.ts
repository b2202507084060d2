import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { checkHeaderName } from '../../dispatcher/headers.js';

/** Picks the headers that cross between Kafka and the job's messages, as names and values. */
export type HeaderPicker = <Value>(headers: Readonly<Record<string, Value>>) => [name: string, value: Value][];

/** Validates the option `messageHeaders`. Returns `undefined` if no headers cross. */
export function headerPickerOf(
  option: boolean | readonly string[] | undefined,
  what: string,
): HeaderPicker | undefined {
  if (option === undefined || option === false) return undefined;
  if (option === true) return Object.entries;
  if (!Array.isArray(option)) {
    throw new SetupError(`${what} is ${show(option)}, but it must be true, false or a list of names.`);
  }
  const names = [...new Set(option.map(checkHeaderName))];
  return (headers) => names.flatMap((name) => (Object.hasOwn(headers, name) ? [[name, headers[name]!]] : []));
}
