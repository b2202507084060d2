// The route that erases keys. They travel in the body, since proxies and servers log URLs.
import * as z from 'zod';
import { isSetupError } from '../../base/errors.js';
import { positiveMs } from '../../base/time/duration.js';
import { type EraseResult, MAX_ERASED_KEYS } from '../../client/erasure.js';
import { invalid, Problem } from '../problem.js';
import { json, type Route, route } from '../route.js';
import { named, objectOf } from '../schema.js';
import { mustBe, parsedBy } from '../validate.js';

const KEY = z.union([z.string(), z.number()]);
const ERASED = named(
  'Erased',
  objectOf<EraseResult>({
    erasedIn: z.array(z.string()).describe('The actors and steps that held anything under a key.'),
  }),
);

/** `POST /v1/erase`. Like every POST, it needs the full token. */
export const ERASE_ROUTES: Route[] = [
  route({
    method: 'post',
    path: '/v1/erase',
    operationId: 'erase',
    summary: 'Delete all that the job holds under a key',
    body: z.strictObject({
      key: z
        .union([...KEY.options, z.array(KEY)], {
          error: ({ input }) => mustBe('key', input, 'text, a number or a list of those'),
        })
        .describe(`A key, or a list of up to ${MAX_ERASED_KEYS}. A number means its decimal text.`),
      only: z
        .array(z.string({ error: ({ input }) => mustBe('only', [input], 'a list of texts') }), {
          error: ({ input }) => mustBe('only', input, 'a list of one or more actors or steps'),
        })
        .min(1)
        .optional()
        .describe('The actors and steps in which to erase. The default is all.'),
      durable: z.boolean().optional().describe('Answers only once no restore can bring the key back.'),
      purgeCheckpoints: z.boolean().optional().describe('Answers only once no kept checkpoint holds the key.'),
      timeout: z
        .union([z.string(), z.number()], { error: ({ input }) => mustBe('timeout', input, 'a duration such as 30s') })
        .transform(parsedBy((timeout) => positiveMs(timeout, 'The timeout')))
        .optional()
        .describe('How long to wait. The default is 30 s, or 10 minutes for several keys or with purgeCheckpoints.'),
    }),
    responses: { 200: ['It is erased. Repeating the request is harmless.', ERASED] },
    problems: ['unknown-operator', 'no-checkpoints', 'job-stopped', 'refused', 'unavailable', 'timeout'],
    handle({ body: { key, ...options }, gateway, outgoing }) {
      if (Array.isArray(key) && key.length > MAX_ERASED_KEYS)
        throw invalid(`The field 'key' lists ${key.length} keys, but it may list at most ${MAX_ERASED_KEYS}.`);
      return gateway.whileRunning(outgoing, async (client, signal) =>
        json(await client.erase(key, { ...options, signal }).catch(refuse)),
      );
    },
  }),
];

/** A job of format 1 refuses an erasure, with an error that has no code of its own in the API. */
function refuse(error: unknown): never {
  throw isSetupError(error) && !Problem.of(error) ? new Problem('refused', error.message) : error;
}
