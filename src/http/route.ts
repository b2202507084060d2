import type { IncomingMessage, ServerResponse } from 'node:http';
import type * as z from 'zod';
import { toShownJson } from '../base/encoding/json-text.js';
import type { Access } from './bodies.js';
import type { Gateway } from './gateway.js';
import type { Guard } from './guard.js';
import type { ProblemCode } from './problem.js';
import type { ServedWorker } from './served-worker.js';

/** The names in braces in a path such as `/v1/call/{actor}/{handler}`. */
type ParamsOf<Path> = Path extends `${string}{${infer Name}}${infer Rest}` ? Name | ParamsOf<Rest> : never;

/** The validated parts of a request. A part for which the route has no schema is `undefined`. */
export interface RequestParts<Headers = unknown, Query = unknown, Body = unknown> {
  headers: Headers;
  query: Query;
  body: Body;
}

/** What a route's handler is given besides the validated parts. */
interface RequestContext<Param extends string> {
  params: Record<Param, string>;
  /** What the caller's token allows. An open route has none. */
  access: Access | undefined;
  incoming: IncomingMessage;
  outgoing: ServerResponse;
  served: ServedWorker;
  gateway: Gateway;
  guard: Guard;
  /** Every route of the server. */
  routes: readonly Route[];
}

/** One operation of the API: `app.ts` routes it, `request.ts` validates by it, and `openapi.ts` describes it. */
export interface Route<Path extends string = string, Headers = unknown, Query = unknown, Body = unknown> {
  method: 'get' | 'post';
  /** With parameters in braces, as OpenAPI writes them. */
  path: Path;
  operationId: string;
  summary: string;
  /** Whether it is served without the guard's checks, and so without a token. */
  isOpen?: boolean;
  headers?: z.ZodObject & z.ZodType<Headers>;
  /** Use `z.strictObject`, here and for the body, so that a misspelt field is refused. Without it the query is ignored. */
  query?: z.ZodObject & z.ZodType<Query>;
  body?: z.ZodObject & z.ZodType<Body>;
  /** Whether the body holds users' values, so that `?bigIntegers=` applies to it. Such a route has no `query`. */
  takesBigIntegers?: boolean;
  /** By status. The media type is JSON unless another is given. Responses are described, but not validated. */
  responses: Record<number, [description: string, schema: z.ZodType, mediaType?: string]>;
  /** The error codes of the handler. The description adds those of the guard and of reading the request. */
  problems?: readonly ProblemCode[];
  /** Answers a valid request, or throws a `Problem`. */
  handle(request: RequestParts<Headers, Query, Body> & RequestContext<ParamsOf<Path>>): Response | Promise<Response>;
}

/** Defines a route. The types of its handler's request are inferred from the path and the schemas. */
export function route<Path extends string, Headers = undefined, Query = undefined, Body = undefined>(
  definition: Route<Path, Headers, Query, Body>,
): Route {
  return definition;
}

/** A JSON response, in which values that JSON lacks (bigints, bytes, maps, infinities) have their documented form. */
export function json(value: unknown, status = 200): Response {
  return new Response(toShownJson(value), { status, headers: { 'content-type': 'application/json' } });
}
