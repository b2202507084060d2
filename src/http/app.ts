import type { RequestListener } from 'node:http';
import { getRequestListener, type HttpBindings } from '@hono/node-server';
import { Hono } from 'hono';
import { messageOf, show } from '../base/describe.js';
import type { Access } from './bodies.js';
import { DASHBOARD_PATHS, dashboardAssets } from './dashboard-assets.js';
import type { Gateway } from './gateway.js';
import type { Guard } from './guard.js';
import { invalid, Problem } from './problem.js';
import { readRequest } from './request.js';
import type { Route } from './route.js';
import { ROUTES } from './routes/routes.js';
import type { ServedWorker } from './served-worker.js';

const CONTENT_SECURITY_POLICY =
  "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SECURITY_HEADERS = Object.entries({
  'content-security-policy': CONTENT_SECURITY_POLICY,
  'x-content-type-options': 'nosniff',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'cache-control': 'no-store',
});

/** Hono's environment: Node's request and response, and the access that the guard has granted. */
interface Environment {
  Bindings: HttpBindings;
  Variables: { access?: Access };
}

/** The Hono app that serves every route and the dashboard's files. */
export function createApp(served: ServedWorker, guard: Guard, gateway: Gateway): Hono<Environment> {
  const app = new Hono<Environment>();
  const mount = (route: Route): void => {
    app.on(route.method, route.path.replace(/{(\w+)}/g, ':$1'), async (c) => {
      const { incoming, outgoing } = c.env;
      const request = { incoming, outgoing, params: c.req.param(), access: c.var.access };
      return route.handle({
        ...request,
        ...(await readRequest(route, incoming)),
        served,
        gateway,
        guard,
        routes: ROUTES,
      });
    });
  };
  for (const route of ROUTES) if (route.isOpen) mount(route);

  // Hono goes by the order of registration, so every other request passes the guard, even one for an unknown path.
  app.use((c, next) => {
    c.set('access', guard.admit(c.env.incoming, DASHBOARD_PATHS.includes(c.req.path) ? 'Basic' : 'Bearer'));
    return next();
  });
  for (const path of DASHBOARD_PATHS) {
    app.get(path, async () => {
      const { type, body } = (await dashboardAssets()).get(path)!;
      return new Response(body, { headers: { 'content-type': type } });
    });
  }
  for (const route of ROUTES) if (!route.isOpen) mount(route);

  app.notFound(({ req: { method, path } }) => {
    const isAt = (pattern: string): boolean => new RegExp(`^${pattern.replace(/:\w+/g, '[^/]+')}$`).test(path);
    const allow = app.routes.flatMap((route) => (route.method !== 'ALL' && isAt(route.path) ? [route.method] : []));
    const problem =
      allow.length > 0
        ? new Problem('wrong-method', `${show(path)} takes ${allow.join(' or ')}, not ${method}.`, {
            headers: { allow: allow.join(', ') },
          })
        : new Problem('not-found', `There is no ${show(path)}; /v1/openapi.json lists the routes.`);
    return problem.toResponse();
  });
  app.onError((error, { req }) => {
    const problem = Problem.of(error);
    if (problem) return problem.toResponse();
    served.log.error(`${req.method} ${show(req.path)} has failed: ${messageOf(error)}`);
    return new Problem('internal', "The request has failed; the worker's log says why.").toResponse();
  });
  return app;
}

/** Adapts the app to Node's server, and adds the security headers to every response. */
export function handlerOf(app: Hono<Environment>): RequestListener {
  const handle = getRequestListener((request, env) => app.fetch(request, env as HttpBindings), {
    // The process belongs to the user, so the global Request and Response must not be replaced.
    overrideGlobalObjects: false,
    // The fallback for load balancers that probe with HTTP/1.0 and send no Host. The guard reads the real header.
    hostname: 'localhost',
    errorHandler: (error) => invalid(`The request's Host or URL is not valid: ${messageOf(error)}.`).toResponse(),
  });
  return (request, response) => {
    for (const [name, value] of SECURITY_HEADERS) response.setHeader(name, value);
    void handle(request, response);
  };
}
