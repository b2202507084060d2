// The routes that list and take savepoints.
import * as z from 'zod';
import type { Savepoint } from '../../checkpoint/savepoints/savepoint.js';
import { json, type Route, route } from '../route.js';
import { EPOCH_MS, named, objectOf } from '../schema.js';

const SAVEPOINT = named(
  'Savepoint',
  objectOf<Savepoint>({
    id: z.string(),
    name: z.string(),
    job: z.string(),
    location: z.string().describe('Its folder or s3:// address.'),
    createdAt: EPOCH_MS,
    keyGroups: z.int(),
    bytes: z.int(),
    stopped: z.boolean().describe('Whether the job stopped with it.'),
    drained: z.boolean().describe('Whether event time was moved to its end first.'),
  }),
);

export const SAVEPOINT_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/v1/savepoints',
    operationId: 'listSavepoints',
    summary: "The job's savepoints, newest first",
    responses: { 200: ['The savepoints.', z.object({ savepoints: z.array(SAVEPOINT) })] },
    problems: ['unavailable', 'timeout'],
    handle: ({ gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async (client) => json({ savepoints: await client.savepoints() })),
  }),
  route({
    method: 'post',
    path: '/v1/savepoints',
    operationId: 'takeSavepoint',
    summary: "Take a savepoint into the job's checkpoint store",
    body: z.strictObject({
      name: z.string().optional().describe('Up to 100 letters, digits, dots, dashes and underscores.'),
    }),
    responses: { 201: ['It is complete.', SAVEPOINT] },
    problems: [
      'savepoint-exists',
      'savepoint-busy',
      'savepoint-failed',
      'job-stopped',
      'no-checkpoints',
      'unavailable',
      'timeout',
    ],
    handle: ({ body: { name }, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async (client, signal) => json(await client.savepoint({ name, signal }), 201)),
  }),
];
