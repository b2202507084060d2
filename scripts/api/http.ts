import { openApi } from '../../src/http/openapi.js';
import { STATUS_OF } from '../../src/http/problem.js';
import { ROUTES } from '../../src/http/routes/routes.js';

/** The parts of a JSON Schema that the OpenAPI document uses. */
interface Schema {
  $ref?: string;
  type?: string;
  enum?: unknown[];
  anyOf?: Schema[];
  items?: Schema;
  properties?: Record<string, Schema>;
  required?: string[];
  minimum?: number;
  maximum?: number;
  maxItems?: number;
  default?: unknown;
}

interface Body {
  content?: Record<string, { schema?: Schema }>;
}

interface Operation {
  parameters?: { name: string; in: string; required: boolean; schema: Schema }[];
  requestBody?: Body;
  responses: Record<string, Body>;
  security?: unknown[];
}

/** Every route with what it takes and gives, the named bodies, and the error codes. Descriptions are left out. */
export function httpReport(): string {
  const { paths, components } = openApi(ROUTES, '') as {
    paths: Record<string, Record<string, Operation>>;
    components: { schemas: Record<string, Schema> };
  };
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => routeText(`${method.toUpperCase()} ${path}`, operation)),
  );
  const schemas = Object.entries(components.schemas).map(([name, schema]) => `${name} = ${typeText(schema, '')}`);
  const errors = Object.entries(STATUS_OF).map(([code, status]) => `error ${status}: ${code}`);
  return [...routes.sort(), ...schemas.sort(), errors.sort().join('\n')].join('\n\n');
}

function routeText(route: string, { parameters = [], requestBody, responses, security }: Operation): string {
  const bodies = (label: string, { content = {} }: Body): string[] =>
    Object.entries(content).map(([media, { schema = {} }]) => `${label}: ${media} ${typeText(schema, '  ')}`);
  const statuses = Object.keys(responses);
  const failures = statuses.filter((status) => Number(status) >= 400);
  const lines = [
    ...parameters.map((each) => `${each.in} ${each.name}${each.required ? '' : '?'}: ${typeText(each.schema, '  ')}`),
    ...bodies('body', requestBody ?? {}),
    ...statuses.filter((status) => !failures.includes(status)).flatMap((status) => bodies(status, responses[status]!)),
    ...(failures.length > 0 ? [`fails with ${failures.join(', ')}`] : []),
  ];
  return [security?.length === 0 ? `${route} (no token)` : route, ...lines].join('\n  ');
}

function typeText(schema: Schema, indent: string): string {
  const bounds = (['minimum', 'maximum', 'maxItems', 'default'] as const)
    .filter((name) => schema[name] !== undefined)
    .map((name) => `${name} ${schema[name]}`);
  return `${baseTypeText(schema, indent)}${bounds.length > 0 ? ` (${bounds.join(', ')})` : ''}`;
}

function baseTypeText(schema: Schema, indent: string): string {
  if (schema.$ref) return schema.$ref.split('/').at(-1)!;
  if (schema.enum) return schema.enum.map((value) => JSON.stringify(value)).join(' | ');
  if (schema.anyOf) return schema.anyOf.map((choice) => typeText(choice, indent)).join(' | ');
  if (schema.items) return `array of ${typeText(schema.items, indent)}`;
  if (!schema.properties) return schema.type ?? 'anything';
  const fields = Object.entries(schema.properties).map(
    ([name, field]) =>
      `${indent}  ${name}${schema.required?.includes(name) ? '' : '?'}: ${typeText(field, `${indent}  `)}\n`,
  );
  return `{\n${fields.join('')}${indent}}`;
}
