// The routes that orchestrators and Prometheus call. They need neither a token nor Redis.
import * as z from 'zod';
import type { WorkerState } from '../bodies.js';
import { json, type Route, route } from '../route.js';
import { named, objectOf } from '../schema.js';
import { WORKER_STATE } from './worker.js';

const PROBE = named('Probe', objectOf<{ state: WorkerState }>({ state: WORKER_STATE }));

export const PROBE_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/healthz',
    operationId: 'checkHealth',
    summary: 'Whether the process answers, with or without Redis',
    isOpen: true,
    responses: { 200: ['It does.', PROBE] },
    handle: ({ served }) => json({ state: served.state() }),
  }),
  route({
    method: 'get',
    path: '/readyz',
    operationId: 'checkReadiness',
    summary: 'Whether this worker has joined its job',
    isOpen: true,
    responses: { 200: ['It has.', PROBE], 503: ['It is starting, recovering or stopping.', PROBE] },
    handle({ served }) {
      const state = served.state();
      return json({ state }, state === 'running' ? 200 : 503);
    },
  }),
  route({
    method: 'get',
    path: '/metrics',
    operationId: 'getMetrics',
    summary: "This worker's metrics",
    isOpen: true,
    responses: { 200: ["In Prometheus's text format.", z.string(), 'text/plain'] },
    problems: ['foreign-host'],
    async handle({ served, guard, incoming }) {
      guard.admitScrape(incoming);
      const { contentType, text } = await served.scrape();
      return new Response(text, { headers: { 'content-type': contentType } });
    },
  }),
];
