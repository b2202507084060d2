// Reads the parts of a request that its route has schemas for. Hono's own readers are too lenient for this: they
// decode a broken query to other text, take a body of any size, and round whole numbers beyond 2⁵³.
import type { IncomingMessage } from 'node:http';
import * as z from 'zod';
import { show } from '../base/describe.js';
import { BIG_INTEGERS } from '../base/encoding/big-integers.js';
import { type BigIntegerChoice, parseExactJson } from '../base/encoding/exact-json.js';
import { isPlainObject } from '../base/encoding/json-text.js';
import { MAX_MESSAGE_BYTES } from '../base/limits.js';
import { invalid, Problem } from './problem.js';
import type { RequestParts, Route } from './route.js';
import { validate } from './validate.js';

/** The largest message, with room for its key and options. */
export const MAX_BODY_BYTES: number = MAX_MESSAGE_BYTES + 64 * 1024;

/** The query of a route that `takesBigIntegers`. Other parameters are ignored. */
export const BIG_INTEGERS_QUERY = z.object({
  bigIntegers: z
    .enum(BIG_INTEGERS, {
      error: ({ input }) => `The query's bigIntegers is ${show(input)}, but it must be bigint or text.`,
    })
    .optional()
    .describe('What whole numbers beyond 2^53 in the body become. Without it they are refused.'),
});

/** Validates the headers, the query and the body, in that order, and throws a `Problem` for the first fault. */
export async function readRequest(route: Route, request: IncomingMessage): Promise<RequestParts> {
  const { headers, query, body } = route;
  return {
    headers: headers && validate(headers, headersOf(request, Object.keys(headers.shape)), 'headers'),
    query: query && validate(query, queryOf(request), 'query'),
    body: body && validate(body, await bodyOf(request, route), 'body'),
  };
}

/** A header that is given several times becomes a list, which a schema for text refuses. */
function headersOf({ headersDistinct }: IncomingMessage, names: string[]): Record<string, unknown> {
  return Object.fromEntries(
    names.map((name) => {
      const values = headersDistinct[name.toLowerCase()];
      return [name, values?.length === 1 ? values[0] : values];
    }),
  );
}

/** Refuses broken percent-encoding, since lenient decoding would look up another key than the one that was meant. */
function queryOf(request: IncomingMessage): Record<string, string> {
  const query = searchOf(request).slice(1);
  try {
    decodeURIComponent(query);
  } catch {
    throw invalid('The query is not percent-encoded UTF-8.');
  }
  const pairs = [...new URLSearchParams(query)];
  const values = Object.fromEntries(pairs);
  if (Object.keys(values).length < pairs.length) throw invalid('The query names a field twice.');
  return values;
}

/** The URL from its question mark on, or `''` if it has none. */
function searchOf({ url = '' }: IncomingMessage): string {
  return url.includes('?') ? url.slice(url.indexOf('?')) : '';
}

/** An empty body counts as `{}`. */
async function bodyOf(request: IncomingMessage, { takesBigIntegers }: Route): Promise<Record<string, unknown>> {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = request.headers;
  // Another site's page cannot send this content type without a CORS preflight, which is never granted.
  if (!/^application\/json\s*(;\s*charset="?utf-?8"?\s*)?$/i.test(type) || encoding !== 'identity') {
    throw new Problem('not-json', 'The body must be uncompressed UTF-8, with "Content-Type: application/json".');
  }
  const bytes = await bytesOf(request);
  const bigIntegers = takesBigIntegers ? bigIntegersOf(request) : undefined;
  const body = bytes.length > 0 ? parseExactJson(bytes, 'The body', bigIntegers) : {};
  if (!isPlainObject(body)) throw invalid(`The body is ${show(body)}, but it must be an object.`);
  return body;
}

function bigIntegersOf(request: IncomingMessage): BigIntegerChoice {
  const given = { bigIntegers: new URLSearchParams(searchOf(request)).get('bigIntegers') ?? undefined };
  const { bigIntegers } = validate(BIG_INTEGERS_QUERY, given, 'query');
  return { as: bigIntegers, advice: 'add ?bigIntegers=bigint or ?bigIntegers=text to the URL' };
}

async function bytesOf(request: IncomingMessage): Promise<Buffer> {
  const checkSize = (bytes: number): void => {
    if (bytes > MAX_BODY_BYTES) throw new Problem('too-large', `The body is larger than ${MAX_BODY_BYTES} bytes.`);
  };
  checkSize(Number(request.headers['content-length'] ?? 0));
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    // Leaving the loop must not destroy the connection, since the error response is sent over it.
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      bytes += chunk.length;
      checkSize(bytes);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  } catch (error) {
    throw error instanceof Problem ? error : invalid('The body was cut short.');
  }
}
