// Hands the routes to zod-to-openapi. It is loaded only when somebody asks for the description.
import {
  OpenAPIRegistry,
  OpenApiGeneratorV31,
  type ResponseConfig,
  type RouteConfig,
  zodToOpenAPIRegistry,
} from '@asteasolutions/zod-to-openapi';
import * as z from 'zod';
import { type ProblemCode, STATUS_OF } from './problem.js';
import { BIG_INTEGERS_QUERY } from './request.js';
import type { Route } from './route.js';
import { ERROR } from './routes/error-schemas.js';
import { SCHEMA_NAMES } from './schema.js';

/** The errors that any guarded route can give, and those that any route with a body can. */
const GUARDED_PROBLEMS: ProblemCode[] = [
  'invalid-request',
  'unauthorized',
  'api-off',
  'foreign-host',
  'foreign-origin',
  'internal',
];
const BODY_PROBLEMS: ProblemCode[] = ['read-only', 'too-large', 'not-json'];
const RETRY_AFTER = { 'Retry-After': { schema: { type: 'integer', description: 'Seconds.' } } } as const;

/** The OpenAPI 3.1 description of these routes. */
export function openApi(routes: readonly Route[], version: string): object {
  // The library's usual way to name a schema, `.openapi(name)`, needs a patch to the prototypes of zod, which a user's
  // code may share. This is the entry that that method would write.
  for (const [schema, refId] of SCHEMA_NAMES) zodToOpenAPIRegistry.add(schema, { _internal: { refId } });
  const registry = new OpenAPIRegistry();
  registry.registerComponent('securitySchemes', 'token', { type: 'http', scheme: 'bearer' });
  for (const route of routes) registry.registerPath(operationOf(route));
  return new OpenApiGeneratorV31(registry.definitions).generateDocument({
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
  });
}

function operationOf(route: Route): RouteConfig {
  const { method, path, operationId, summary, isOpen, headers, body, problems = [] } = route;
  const params = Array.from(path.matchAll(/{(\w+)}/g), ([, name]) => [name, z.string()]);
  const responses = Object.entries(route.responses).map(([status, response]) => [status, responseOf(...response)]);
  const codes = [...(isOpen ? [] : GUARDED_PROBLEMS), ...(body ? BODY_PROBLEMS : []), ...problems];
  return {
    method,
    path,
    operationId,
    summary,
    request: {
      params: z.object(Object.fromEntries(params)),
      query: route.takesBigIntegers ? BIG_INTEGERS_QUERY : route.query,
      headers,
      body: body && { required: true, content: { 'application/json': { schema: body } } },
    },
    responses: Object.fromEntries([...responses, ...errorResponsesOf(codes)]),
    ...(isOpen && { security: [] }),
  };
}

/** One response for each status, which lists the codes that have this status. */
function errorResponsesOf(codes: ProblemCode[]): [status: number, ResponseConfig][] {
  return [...new Set(codes.map((code) => STATUS_OF[code]))].map((status) => {
    const response = responseOf(
      `Error codes: ${codes.filter((code) => STATUS_OF[code] === status).join(', ')}.`,
      ERROR,
    );
    return [status, status === 429 || status === 503 ? { ...response, headers: RETRY_AFTER } : response];
  });
}

function responseOf(description: string, schema: z.ZodType, mediaType = 'application/json'): ResponseConfig {
  return { description, content: { [mediaType]: { schema } } };
}
