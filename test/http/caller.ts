import { once } from 'node:events';
import { request as http, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import { request as https } from 'node:https';
import { text } from 'node:stream/consumers';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { expect } from 'vitest';
import { openApi } from '../../src/http/openapi.js';
import { ROUTES } from '../../src/http/routes/routes.js';

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  // biome-ignore lint/suspicious/noExplicitAny: it has been checked against the description
  body: any;
}

interface Described {
  description: string;
  headers?: object;
  content: Record<string, { schema: object }>;
}

/** The description lets later versions add fields. These tests do not, so that none is left out of it. */
export const DESCRIPTION: {
  paths: Record<string, Record<string, { responses: Record<number, Described> }>>;
  components: object;
} = JSON.parse(JSON.stringify(openApi(ROUTES, 'test')), (_, part) =>
  part?.type === 'object' && part.properties ? { additionalProperties: false, ...part } : part,
);

const ajv = new Ajv2020({ strict: false, validateFormats: false });
const validators = new Map<object, ReturnType<typeof ajv.compile>>();

/** The operations that have given a successful answer in this test file. */
export const succeeded = new Set<string>();

function checkAgainstDescription(method: string, url: string, { status, headers, body }: Answer): void {
  const isAt = (path: string): boolean => new RegExp(`^${path.replace(/{\w+}/g, '[^/?]+')}(\\?|$)`).test(url);
  const path = Object.keys(DESCRIPTION.paths).find(isAt);
  const operation = path && DESCRIPTION.paths[path]![method.toLowerCase()];
  if (!operation) return;
  const what = `${method} ${path} answering ${status} ${JSON.stringify(body).slice(0, 300)}`;
  const described = operation.responses[status];
  const schema = described?.content[headers['content-type']!.split(';')[0]!]?.schema;
  if (!described || !schema) throw new Error(`The description lacks ${what}`);
  if (!validators.has(schema)) validators.set(schema, ajv.compile({ ...schema, components: DESCRIPTION.components }));
  const validate = validators.get(schema)!;
  expect(validate(body) ? [] : validate.errors, what).toEqual([]);
  if (body.error) expect(described.description.split(/[ ,.]+/), what).toContain(body.error.code);
  for (const name of Object.keys(described.headers ?? {})) expect(headers).toHaveProperty(name.toLowerCase());
  if (status < 300) succeeded.add(`${method} ${path}`);
}

type Headers = Record<string, string | string[]>;

/** Talks to a server on loopback, and holds every answer to the OpenAPI description. */
export function callerOf(
  port: number | undefined,
  { headers: always = {}, ca }: { headers?: Headers; ca?: string } = {},
) {
  async function send(method: string, path: string, headers: Headers = {}, payload?: string | Buffer): Promise<Answer> {
    const options = { host: '127.0.0.1', port, method, path, headers: { ...always, ...headers }, agent: false, ca };
    const [response] = (await once((ca ? https : http)(options).end(payload), 'response')) as [IncomingMessage];
    const content = await text(response);
    const isJson = response.headers['content-type']?.startsWith('application/json') && method !== 'HEAD';
    const answer = {
      status: response.statusCode!,
      headers: response.headers,
      body: isJson ? JSON.parse(content) : content,
    };
    checkAgainstDescription(method, path, answer);
    return answer;
  }
  const postText = (path: string, payload: string | Buffer, headers?: Headers): Promise<Answer> =>
    send('POST', path, { 'content-type': 'application/json', ...headers }, payload);
  return {
    send,
    postText,
    get: (path: string, headers?: Headers) => send('GET', path, headers),
    post: (path: string, body: unknown, headers?: Headers) => postText(path, JSON.stringify(body), headers),
  };
}

/** An answer in brief: its status, and the code of its error. */
export function verdict({ status, body }: Answer): string {
  return body.error ? `${status} ${body.error.code}` : String(status);
}
