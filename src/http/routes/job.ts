// The routes that read the job's status and the state of one key.
import * as z from 'zod';
import type { KeyBody } from '../bodies.js';
import { READ_TIMEOUT_MS } from '../gateway.js';
import { json, type Route, route } from '../route.js';
import { EPOCH_MS, named, objectOf, TIME } from '../schema.js';
import { queryInteger } from '../validate.js';
import { ERROR_REPORT } from './error-schemas.js';
import { STATUS } from './status-schemas.js';

const TIMER = objectOf<KeyBody['timers'][number]>({
  name: z.string(),
  kind: z.enum(['processing-time', 'event-time']),
  at: TIME,
  everyMs: z.int().optional(),
  cron: z.string().optional().describe('The pattern by which it repeats.'),
  zone: z.string().optional().describe('The time zone of that pattern.'),
  internal: z.boolean().optional().describe('Whether it belongs to a window, a join or a pattern.'),
});

const WINDOW = objectOf<KeyBody['windows'][number]>({
  start: TIME,
  end: TIME,
  isSlice: z.boolean().describe('Whether it is a piece of time that overlapping windows share.'),
  value: z
    .unknown()
    .describe('The result so far of a built-in aggregator, the accumulator of any other, or the records.'),
});

const WAITING_MESSAGE = objectOf<KeyBody['waiting'][number]>({
  handler: z.string().optional(),
  value: z.unknown().describe('The message.'),
  notBefore: EPOCH_MS.optional(),
  name: z.string().optional().describe('The name by which a delayed message can be cancelled.'),
});

const RETRY = objectOf<NonNullable<KeyBody['retry']>>({
  failures: z.int(),
  at: EPOCH_MS,
  timer: z.string().optional(),
  error: ERROR_REPORT.optional(),
  next: z.enum(['on-failure', 'dead-letter']).optional().describe('What follows in place of a further try.'),
});

const KEY = named(
  'Key',
  objectOf<KeyBody>({
    operator: z.string(),
    key: z.string(),
    keyGroup: z.int(),
    found: z.boolean().describe('Whether anything is stored for the key.'),
    state: z
      .record(z.string(), z.unknown())
      .meta({ description: 'By name. What was never set is absent.', additionalProperties: true }),
    timers: z.array(TIMER),
    windows: z.array(WINDOW),
    waiting: z.array(WAITING_MESSAGE).describe('Messages that wait in its queue, or for their delay.'),
    retry: RETRY.optional(),
    pausedAt: EPOCH_MS.optional().describe('Since when it has been paused, in epoch milliseconds.'),
    rateLimitedUntil: EPOCH_MS.optional().describe(
      'Until when it waits for its own rate limit, in epoch milliseconds.',
    ),
    truncated: z
      .record(z.string(), z.int())
      .describe('The full size of each collection that was cut to the limit, by its path.'),
  }),
);

export const JOB_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/v1/status',
    operationId: 'getStatus',
    summary: "The whole job's figures and diagnosis",
    responses: { 200: ['The status.', STATUS] },
    problems: ['unavailable'],
    // The status also reports a restore, so this asks Redis even while the worker is not running.
    handle: ({ gateway, outgoing }) =>
      gateway.whileOpen(outgoing, async () => json(await gateway.connected().status())),
  }),
  route({
    method: 'get',
    path: '/v1/state',
    operationId: 'getState',
    summary: "One key's state, timers, open windows and waiting messages",
    query: z.strictObject({
      operator: z.string().describe('An actor or a keyed step.'),
      key: z.string(),
      limit: queryInteger(1, 100_000).default(100).describe('The most items of each collection.'),
    }),
    responses: { 200: ['What is committed, which may be nothing.', KEY] },
    problems: ['unknown-operator', 'unavailable'],
    handle: ({ query: { operator, key, limit }, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) =>
        json(await operations.inspect(operator, key, limit, { signal, timeout: READ_TIMEOUT_MS })),
      ),
  }),
];
