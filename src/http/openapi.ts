import { MAX_ORDERS } from '../client/letter-orders.js';
import { integer, listOf, object, oneOf, ref, type Schema, text } from './json-schema.js';
import { type ProblemCode, STATUS_OF } from './problem.js';
import { SCHEMAS } from './schemas.js';

export const DEFAULTS = { items: 100, letters: 50, profileSeconds: 10 } as const;
export const MAXIMA = { items: 100_000, letters: 1000, profileSeconds: 60, waitMs: 600_000 } as const;

const GUARDED: ProblemCode[] = [
  'invalid-request',
  'unauthorized',
  'api-off',
  'foreign-host',
  'foreign-origin',
  'internal',
];
const POSTED: ProblemCode[] = ['read-only', 'too-large', 'not-json'];
const SENT: ProblemCode[] = ['job-full', 'job-stopped', 'unavailable', 'timeout'];
const ADDRESSED: ProblemCode[] = [...SENT, 'unknown-actor', 'unknown-handler', 'no-checkpoints'];
const SAVED: ProblemCode[] = [
  'savepoint-exists',
  'savepoint-busy',
  'savepoint-failed',
  'job-stopped',
  'no-checkpoints',
];

const inJson = (schema: Schema): Schema => ({ 'application/json': { schema } });
const answer = (description: string, schema: Schema): Schema => ({ description, content: inJson(schema) });
const closed = (fields: Record<string, Schema>): Schema => object(fields, { additionalProperties: false });
const count = (description: string, maximum: number, usual: number): Schema =>
  integer(description, { minimum: 1, maximum, default: usual });

function parameter(name: string, place: 'path' | 'query' | 'header', schema: Schema): Schema {
  return { name: name.replace('?', ''), in: place, required: !name.endsWith('?'), schema };
}

interface Operation {
  operationId: string;
  summary: string;
  parameters?: Schema[];
  body?: Schema;
  responses: Record<number, Schema>;
  problems?: ProblemCode[];
}

function guarded({ body, problems = [], responses, ...rest }: Operation): Schema {
  const codes = [...GUARDED, ...(body ? POSTED : []), ...problems];
  const errors = [...new Set(codes.map((code) => STATUS_OF[code]))].map((status) => {
    const headers = { 'Retry-After': { schema: integer('Seconds.') } };
    const description = `Error codes: ${codes.filter((code) => STATUS_OF[code] === status).join(', ')}.`;
    return [status, { ...answer(description, ref('Error')), ...((status === 429 || status === 503) && { headers }) }];
  });
  const requestBody = body && { required: true, content: inJson(body) };
  return { ...rest, requestBody, responses: { ...responses, ...Object.fromEntries(errors) } };
}

function open(operation: Operation): Schema {
  return { ...operation, security: [] };
}

const MESSAGE = {
  parameters: [
    parameter('actor', 'path', text()),
    parameter('handler', 'path', text()),
    parameter(
      'bigIntegers?',
      'query',
      oneOf(['bigint', 'text'], 'What whole numbers beyond 2^53 in the body become. Without it they are refused.'),
    ),
    parameter(
      'Idempotency-Key?',
      'header',
      text('A repeat for the same actor and key is not run again, and gets the first answer.'),
    ),
  ],
  body: ref('Message'),
};

const IDS = { ...listOf(text()), maxItems: MAX_ORDERS };
const ORDER = {
  responses: {
    200: answer('What became of each letter. Repeating the request is harmless.', ref('DeadLetterResults')),
  },
  // Only a worker of format 1 refuses an order because the job is full, and one may still be behind the same address.
  problems: SENT,
};
const ORDER_FOR_ALL = {
  body: closed({}),
  responses: { 200: answer('What became of the letters.', ref('DeadLetterCounts')) },
  problems: SENT.filter((code) => code !== 'job-full'),
};

const PATHS: Record<string, Schema> = {
  '/healthz': {
    get: open({
      operationId: 'checkHealth',
      summary: 'Whether the process answers, with or without Redis',
      responses: { 200: answer('It does.', ref('Probe')) },
    }),
  },
  '/readyz': {
    get: open({
      operationId: 'checkReadiness',
      summary: 'Whether this worker has joined its job',
      responses: {
        200: answer('It has.', ref('Probe')),
        503: answer('It is starting, recovering or stopping.', ref('Probe')),
      },
    }),
  },
  '/metrics': {
    get: open({
      operationId: 'getMetrics',
      summary: "This worker's metrics",
      responses: {
        200: { description: "In Prometheus's text format.", content: { 'text/plain': { schema: text() } } },
        403: answer('Error codes: foreign-host.', ref('Error')),
      },
    }),
  },
  '/v1/openapi.json': {
    get: guarded({
      operationId: 'getDescription',
      summary: 'This description',
      responses: { 200: answer('OpenAPI 3.1.', { type: 'object' }) },
    }),
  },
  '/v1/worker': {
    get: guarded({
      operationId: 'getWorker',
      summary: 'The worker that answers, with or without Redis',
      responses: { 200: answer('The worker.', ref('Worker')) },
    }),
  },
  '/v1/status': {
    get: guarded({
      operationId: 'getStatus',
      summary: "The whole job's figures and diagnosis",
      responses: { 200: answer('The status.', ref('Status')) },
      problems: ['unavailable'],
    }),
  },
  '/v1/state': {
    get: guarded({
      operationId: 'getState',
      summary: "One key's state, timers, open windows and waiting messages",
      parameters: [
        parameter('operator', 'query', text('An actor or a keyed step.')),
        parameter('key', 'query', text()),
        parameter('limit?', 'query', count('The most items of each collection.', MAXIMA.items, DEFAULTS.items)),
      ],
      responses: { 200: answer('What is committed, which may be nothing.', ref('Key')) },
      problems: ['unknown-operator', 'unavailable'],
    }),
  },
  '/v1/call/{actor}/{handler}': {
    post: guarded({
      operationId: 'call',
      summary: 'Run a handler, and wait for its reply',
      ...MESSAGE,
      responses: { 200: answer('Its effects are committed.', ref('Reply')) },
      problems: [...ADDRESSED, 'refused', 'handler-failed'],
    }),
  },
  '/v1/send/{actor}/{handler}': {
    post: guarded({
      operationId: 'send',
      summary: "Put a message in a key's mailbox",
      ...MESSAGE,
      responses: { 202: answer('It is there.', object({})) },
      problems: ADDRESSED,
    }),
  },
  '/v1/dead-letters': {
    get: guarded({
      operationId: 'listDeadLetters',
      summary: 'Dead letters, newest first',
      parameters: [
        parameter('limit?', 'query', count('The size of the page.', MAXIMA.letters, DEFAULTS.letters)),
        parameter('cursor?', 'query', text("The field 'next' of the page before.")),
      ],
      responses: { 200: answer('One page.', ref('DeadLetters')) },
      problems: ['unavailable'],
    }),
  },
  '/v1/dead-letters/retry': {
    post: guarded({
      operationId: 'retryDeadLetters',
      summary: 'Send dead letters again, oldest first',
      ...ORDER,
      body: closed({
        ids: IDS,
        'older?': oneOf(
          ['leave', 'include', 'refuse'],
          'What to do if the same keys have older letters. The default is leave.',
        ),
      }),
      problems: [...SENT, 'out-of-order'],
    }),
  },
  '/v1/dead-letters/discard': {
    post: guarded({
      operationId: 'discardDeadLetters',
      summary: 'Delete dead letters',
      ...ORDER,
      body: closed({ ids: IDS }),
    }),
  },
  '/v1/dead-letters/retry-all': {
    post: guarded({
      operationId: 'retryAllDeadLetters',
      summary: "Send all dead letters again, each key's in order",
      ...ORDER_FOR_ALL,
    }),
  },
  '/v1/dead-letters/discard-all': {
    post: guarded({ operationId: 'discardAllDeadLetters', summary: 'Delete all dead letters', ...ORDER_FOR_ALL }),
  },
  '/v1/savepoints': {
    get: guarded({
      operationId: 'listSavepoints',
      summary: "The job's savepoints, newest first",
      responses: { 200: answer('The savepoints.', object({ savepoints: listOf(ref('Savepoint')) })) },
      problems: ['unavailable', 'timeout'],
    }),
    post: guarded({
      operationId: 'takeSavepoint',
      summary: "Take a savepoint into the job's checkpoint store",
      body: closed({ 'name?': text('Up to 100 letters, digits, dots, dashes and underscores.') }),
      responses: { 201: answer('It is complete.', ref('Savepoint')) },
      problems: [...SAVED, 'unavailable', 'timeout'],
    }),
  },
  '/v1/profile': {
    post: guarded({
      operationId: 'takeProfile',
      summary: 'A CPU profile of the worker that answers',
      body: closed({ 'seconds?': count('How long to sample.', MAXIMA.profileSeconds, DEFAULTS.profileSeconds) }),
      responses: { 200: answer("A .cpuprofile file, for Chrome's DevTools or VS Code.", { type: 'object' }) },
      problems: ['profile-running', 'unavailable'],
    }),
  },
};

/** The API's description. */
export function openApi(version: string): Schema {
  return {
    openapi: '3.1.0',
    info: {
      title: 'Keyloom',
      version,
      description:
        'Any worker serves this for its whole job. Later versions may add fields to an answer and values to an enum, but remove none and change the meaning of none.',
    },
    // Relative to this document, so that it holds behind a proxy too.
    servers: [{ url: '..' }],
    // On loopback, a worker that was given no token asks for none.
    security: [{ token: [] }, {}],
    paths: PATHS,
    components: { schemas: SCHEMAS, securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
  };
}
