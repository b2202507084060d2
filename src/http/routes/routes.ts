/*
 * The http/routes folder defines every operation of the HTTP API, once. A definition (see `../route.ts`) holds the
 * path, the zod schemas of the request and the responses, the error codes and the handler. Routing, validation and the
 * OpenAPI description are all derived from it, so they cannot disagree.
 *
 * Each file has the routes of one subject with their schemas. To add a route, add a `route({ … })` to the list of its
 * subject, and run `npm run api`.
 *
 * Invariants:
 * - A handler runs only after the guard has admitted the request (unless the route `isOpen`) and the request is valid.
 * - Request schemas are strict objects, so a misspelt field is refused and not ignored.
 * - Response schemas are built with `objectOf<T>`, so the compiler keeps them in step with the TypeScript types.
 * - A handler reaches Redis only through the gateway, which turns an outage into a 503 instead of a long wait.
 * - Paths, fields, statuses and error codes are public: add to them, but never remove or change one.
 */
import type { Route } from '../route.js';
import { DEAD_LETTER_ROUTES } from './dead-letters.js';
import { ERASE_ROUTES } from './erase.js';
import { JOB_ROUTES } from './job.js';
import { KEY_CONTROL_ROUTES } from './key-control.js';
import { KEY_ROUTES } from './keys.js';
import { MESSAGE_ROUTES } from './messages.js';
import { PROBE_ROUTES } from './probes.js';
import { SAVEPOINT_ROUTES } from './savepoints.js';
import { WATCH_ROUTES } from './watch.js';
import { WORKER_ROUTES } from './worker.js';

/** Every route, in the order of the OpenAPI description. */
export const ROUTES: readonly Route[] = [
  ...PROBE_ROUTES,
  ...WORKER_ROUTES,
  ...JOB_ROUTES,
  ...MESSAGE_ROUTES,
  ...KEY_ROUTES,
  ...WATCH_ROUTES,
  ...KEY_CONTROL_ROUTES,
  ...ERASE_ROUTES,
  ...DEAD_LETTER_ROUTES,
  ...SAVEPOINT_ROUTES,
];
