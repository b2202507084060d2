// The routes about the one worker that answers. They need no Redis.
import { hostname } from 'node:os';
import * as z from 'zod';
import { version } from '../../base/version.js';
import type { WorkerBody, WorkerState } from '../bodies.js';
import { cpuProfile } from '../profile.js';
import { json, type Route, route } from '../route.js';
import { named, objectOf } from '../schema.js';

const PROCESS = { version: version(), host: hostname(), pid: process.pid };

export const WORKER_STATE: z.ZodType<WorkerState> = z.enum(['starting', 'running', 'recovering', 'stopping']);

const WORKER = named(
  'Worker',
  objectOf<WorkerBody>({
    job: z.string(),
    version: z.string().describe("Keyloom's version."),
    host: z.string(),
    pid: z.int(),
    state: WORKER_STATE,
    access: z.enum(['read', 'full']).describe("What the request's token allows."),
  }),
);

/** An object in a format that is defined elsewhere. */
const FOREIGN_OBJECT = z.object({}).meta({ type: 'object' });

export const WORKER_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/v1/openapi.json',
    operationId: 'getDescription',
    summary: 'This description',
    responses: { 200: ['OpenAPI 3.1.', FOREIGN_OBJECT] },
    handle: async ({ routes }) => json((await import('../openapi.js')).openApi(routes, PROCESS.version)),
  }),
  route({
    method: 'get',
    path: '/v1/worker',
    operationId: 'getWorker',
    summary: 'The worker that answers, with or without Redis',
    responses: { 200: ['The worker.', WORKER] },
    handle: ({ served, access }) =>
      json({ job: served.job, ...PROCESS, state: served.state(), access: access! } satisfies WorkerBody),
  }),
  route({
    method: 'post',
    path: '/v1/profile',
    operationId: 'takeProfile',
    summary: 'A CPU profile of the worker that answers',
    body: z.strictObject({ seconds: z.int().min(1).max(60).default(10).describe('How long to sample.') }),
    responses: { 200: ["A .cpuprofile file, for Chrome's DevTools or VS Code.", FOREIGN_OBJECT] },
    problems: ['profile-running', 'unavailable'],
    async handle({ body, served, gateway, outgoing }) {
      const profile = await gateway.whileOpen(outgoing, (signal) => cpuProfile(body.seconds, signal));
      const disposition = `attachment; filename="${served.job}-${process.pid}.cpuprofile"`;
      return Response.json(profile, { headers: { 'content-disposition': disposition } });
    },
  }),
];
