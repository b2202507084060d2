// The routes that list, retry and discard dead letters.
import * as z from 'zod';
import { show } from '../../base/describe.js';
import { countsOf, MAX_ORDERS, OLDER_CHOICES } from '../../client/dead-letter-actions.js';
import type { DeadLetterRetryOptions } from '../../client/options.js';
import type { LetterSortKey } from '../../client/read-dead-letters.js';
import type { DeadLettersBody, SettledAllBody, SettledBody } from '../bodies.js';
import { READ_TIMEOUT_MS } from '../gateway.js';
import type { ProblemCode } from '../problem.js';
import { json, type Route, route } from '../route.js';
import { EPOCH_MS, named, objectOf, TIME } from '../schema.js';
import { mustBe, parsedBy, queryInteger } from '../validate.js';
import { ERROR_REPORT } from './error-schemas.js';

/** A page of dead letters ends early at about this size, since the worker holds it in memory. */
const MAX_PAGE_BYTES = 16 * 1024 * 1024;
const PROBLEMS: ProblemCode[] = ['job-stopped', 'unavailable', 'timeout'];
/** Only a worker of format 1 refuses ids because the job is full, but one may still be behind the same address. */
const PROBLEMS_WITH_IDS: ProblemCode[] = ['job-full', ...PROBLEMS];

const DEAD_LETTER = named(
  'DeadLetter',
  objectOf<DeadLettersBody['letters'][number]>({
    id: z.string(),
    operator: z.string().describe('The actor, step, source or sink where it failed.'),
    key: z.string().optional(),
    handler: z.string().optional(),
    timer: z.string().optional(),
    value: z.unknown().describe('The message or record.'),
    time: TIME.optional(),
    headers: z.record(z.string(), z.string()).optional().describe('The headers of the message or timer.'),
    place: z.string().optional().describe('Where in the input or the job it was.'),
    error: ERROR_REPORT,
    attempts: z.int(),
    at: EPOCH_MS,
    retryable: z
      .boolean()
      .describe('Whether it is a message to an actor or a keyed step. Others can only be discarded.'),
  }),
);

const PAGE = named(
  'DeadLetters',
  objectOf<DeadLettersBody>({
    letters: z.array(DEAD_LETTER),
    total: z.int(),
    next: z.string().optional().describe('The cursor of the next page.'),
  }),
);

const RESULT = objectOf<SettledBody['results'][number]>({
  id: z.string(),
  outcome: z.enum(['retried', 'discarded', 'missing', 'not-retryable']),
  overtakes: z.int().optional().describe('How many older letters of its key were left behind.'),
});
const RESULTS = named('DeadLetterResults', objectOf<SettledBody>({ results: z.array(RESULT) }));
const RESULTS_RESPONSE: Route['responses'] = {
  200: ['What became of each letter. Repeating the request is harmless.', RESULTS],
};

const COUNTS = named(
  'DeadLetterCounts',
  objectOf<SettledAllBody>({
    retried: z.int(),
    discarded: z.int(),
    notRetryable: z.int().describe('Those that were kept.'),
  }),
);

const IDS = z.array(z.string()).max(MAX_ORDERS);
const OLDER = z.enum(OLDER_CHOICES as NonNullable<DeadLetterRetryOptions['older']>[], {
  error: ({ input }) =>
    typeof input === 'string'
      ? `The field older is ${show(input)}, but it must be one of ${OLDER_CHOICES.join(', ')}.`
      : mustBe('older', input, 'text'),
});

export const DEAD_LETTER_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/v1/dead-letters',
    operationId: 'listDeadLetters',
    summary: 'Dead letters, newest first',
    query: z.strictObject({
      limit: queryInteger(1, 1000).default(50).describe('The size of the page.'),
      cursor: z.string().transform(parsedBy(parseCursor)).optional().describe("The field 'next' of the page before."),
    }),
    responses: { 200: ['One page.', PAGE] },
    problems: ['unavailable'],
    handle: ({ query: { limit, cursor }, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) => {
        const wanted = { limit, newestFirst: true, after: cursor, maxBytes: MAX_PAGE_BYTES };
        const { next, ...page } = await operations.letters(wanted, { signal, timeout: READ_TIMEOUT_MS });
        return json({ ...page, next: next && `${next.at}_${next.id}` });
      }),
  }),
  route({
    method: 'post',
    path: '/v1/dead-letters/retry',
    operationId: 'retryDeadLetters',
    summary: 'Send dead letters again, oldest first',
    body: z.strictObject({
      ids: IDS,
      older: OLDER.optional().describe('What to do if the same keys have older letters. The default is leave.'),
    }),
    responses: RESULTS_RESPONSE,
    problems: [...PROBLEMS_WITH_IDS, 'out-of-order'],
    handle: ({ body: { ids, older }, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) =>
        json({ results: await operations.retryOrDiscard('retry', ids, { wantsReply: true, older, signal }) }),
      ),
  }),
  route({
    method: 'post',
    path: '/v1/dead-letters/discard',
    operationId: 'discardDeadLetters',
    summary: 'Delete dead letters',
    body: z.strictObject({ ids: IDS }),
    responses: RESULTS_RESPONSE,
    problems: PROBLEMS_WITH_IDS,
    handle: ({ body: { ids }, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) =>
        json({ results: await operations.retryOrDiscard('discard', ids, { wantsReply: true, signal }) }),
      ),
  }),
  routeForAll('retry', "Send all dead letters again, each key's in order"),
  routeForAll('discard', 'Delete all dead letters'),
];

function routeForAll(action: 'retry' | 'discard', summary: string): Route {
  return route({
    method: 'post',
    path: `/v1/dead-letters/${action}-all`,
    operationId: `${action}AllDeadLetters`,
    summary,
    body: z.strictObject({}),
    responses: { 200: ['What became of the letters.', COUNTS] },
    problems: PROBLEMS,
    handle: ({ gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) =>
        json(countsOf(await operations.retryOrDiscard(action, 'all', { wantsReply: true, signal }))),
      ),
  });
}

/** A cursor is the time and the id of a page's last letter, joined by `_`. An empty one asks for the first page. */
function parseCursor(cursor: string): LetterSortKey | undefined {
  if (!cursor) return undefined;
  const [, at, id] = /^(\d{1,16}(?:\.\d+)?)_(.+)$/s.exec(cursor) ?? [];
  if (id === undefined) throw new Error(`The cursor is ${show(cursor)}, but it must be the 'next' of an earlier page.`);
  return { at: Number(at), id };
}
