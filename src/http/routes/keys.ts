// The route that lists the keys of an actor or a step.
import * as z from 'zod';
import { isTerminal } from '../../base/errors.js';
import { readKeyPage } from '../../client/scan/key-page.js';
import { parseCursor } from '../../client/scan/position.js';
import { parseFilter } from '../../client/scan/state-filter.js';
import { checkPrefix } from '../../client/scan.js';
import { READ_TIMEOUT_MS } from '../gateway.js';
import type { KeyEntryBody, KeysBody } from '../key-bodies.js';
import { invalid } from '../problem.js';
import { json, type Route, route } from '../route.js';
import { named, objectOf } from '../schema.js';
import { parsedBy, queryInteger } from '../validate.js';

/** The client's errors that mean that the query does not fit the job. */
const MISFITS = new Set<unknown>(['invalid-filter', 'layout-changed']);

const ENTRY = objectOf<KeyEntryBody>({
  key: z.string(),
  state: z
    .record(z.string(), z.unknown())
    .optional()
    .describe('By name, with initial values, and without aggregating state. For a window step, its open windows.'),
  error: z
    .object({ code: z.string(), message: z.string() })
    .optional()
    .describe('In place of the state, if that is damaged or takes the code of the job to read.'),
});

const PAGE = named(
  'Keys',
  objectOf<KeysBody>({
    keys: z.array(ENTRY),
    next: z.string().optional().describe('The cursor of the next page. Only the last page has none.'),
  }),
);

export const KEY_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/v1/keys',
    operationId: 'listKeys',
    summary: 'The keys of an actor or a step that hold state, with that state',
    query: z.strictObject({
      operator: z.string().describe('An actor or a keyed step.'),
      prefix: z.string().transform(parsedBy(checkPrefix)).optional().describe('Only keys that begin with this text.'),
      where: z
        .string()
        .transform(parsedBy(parseFilter))
        .optional()
        .describe('Compares a state field by one of = != < <= > >=, as in status=paid or order.cents>500.'),
      limit: queryInteger(1, 10_000).default(100).describe('The most keys of a page.'),
      cursor: z.string().transform(parsedBy(parseCursor)).optional().describe('The next of the page before.'),
    }),
    responses: { 200: ['A page, which may be short or empty although it has a next.', PAGE] },
    problems: ['unknown-operator', 'unavailable'],
    handle: ({ query: { operator, prefix = '', where, limit, cursor }, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) => {
        const query = { operator, prefix, filter: where, after: cursor };
        try {
          const page: KeysBody = await readKeyPage(operations.job, query, limit, { signal, timeout: READ_TIMEOUT_MS });
          return json(page);
        } catch (error) {
          throw isTerminal(error) && MISFITS.has(error.code) ? invalid(error.message) : error;
        }
      }),
  }),
];
