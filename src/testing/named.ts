import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';

/** Looks up a part of the job that a test has named, and lists the choices if there is none. */
export function named<T>(items: ReadonlyMap<string, T>, name: string, kind: string): T {
  const item = items.get(name);
  if (item !== undefined) return item;
  const choices = [...items.keys()].filter((id) => !/\$\w+$/.test(id));
  throw new SetupError(`The job has no ${kind} ${show(name)}; it has ${choices.join(', ') || 'none'}.`);
}
