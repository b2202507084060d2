import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import type { Typed } from './context.js';

/** Declares services by name, each with its type: `{ mailer: typed<Mailer>() }`. */
export type ServiceTypes<Services> = { readonly [Name in keyof Services]: Typed<Services[Name]> };

/** The services that a job or an actor has declared: `ServicesOf<typeof app>`. */
export type ServicesOf<Subject> = (
  Subject extends { readonly types?: { services: infer Services } }
    ? (services: Services) => void
    : never
) extends (services: infer All) => void
  ? All
  : never;

/** The argument of options, which must be given and hold `services` if any are declared. It may hold further ones. */
export type OptionsWith<Options, Services> = unknown extends Services
  ? [options?: Options]
  : [options: Options & { services: Services | (Services & Record<string, unknown>) }];

/** Stands for the services of a worker that was given none, to explain the mistake of a handler that reads one. */
export const NO_SERVICES: object = new Proxy(Object.freeze({}), {
  get(target, name) {
    // `await` and `JSON.stringify` look for these two on any object.
    if (typeof name === 'symbol' || name in target || name === 'then' || name === 'toJSON')
      return Reflect.get(target, name);
    throw new Error(
      `The service ${show(name)} was read, but there are none: declare it in the services of the actor or step, and give it to start() or testJob().`,
    );
  },
});

/** Validates a declaration of services, and returns their names. */
export function serviceNamesOf(declared: unknown, owner: string): string[] {
  if (declared === undefined) return [];
  const isTyped = (each: unknown): boolean => isObject(each) && Object.keys(each).length === 0;
  if (isObject(declared) && Object.keys(declared).length > 0 && Object.values(declared).every(isTyped)) {
    return Object.keys(declared);
  }
  throw new SetupError(
    `The services of ${owner} must declare names and types, as in { mailer: typed<Mailer>() }. The services themselves go to start() or testJob().`,
  );
}

/**
 * Throws unless `given` has every declared service. `needed` says who has declared each, and `place` where the services
 * come from. Their values are never shown, since they may hold credentials.
 */
export function checkServices(needed: ReadonlyMap<string, string>, given: unknown, place: string): void {
  if (given !== undefined && !isObject(given)) {
    throw new SetupError(`The services ${place} must be an object that holds each service under its name.`);
  }
  for (const [name, owner] of needed) {
    if ((given as Record<string, unknown> | undefined)?.[name] !== undefined) continue;
    const names = Object.keys(given ?? {}).filter((other) => other !== name);
    const found = names.length > 0 ? `, which are ${names.map(show).join(', ')}` : '';
    throw new SetupError(
      `The service ${show(name)}, which ${owner} needs, is missing from the services ${place}${found}.`,
    );
  }
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Promise);
}
