import { hostname } from 'node:os';
import type { HttpBindings } from '@hono/node-server';
import { type Context, Hono } from 'hono';
import { show, withCauses } from '../base/describe.js';
import { toShownJson } from '../base/encoding/json-text.js';
import { version } from '../base/version.js';
import { countsOf, MAX_ORDERS, OLDER_CHOICES } from '../client/letter-orders.js';
import type { LetterMark } from '../client/letters.js';
import type { DeadLetterRetryOptions } from '../client/options.js';
import type { Outcome } from '../dispatcher/outcome.js';
import type { Access, WorkerBody } from './bodies.js';
import type { Gateway } from './gateway.js';
import { DEFAULTS, MAXIMA, openApi } from './openapi.js';
import { invalid, Problem } from './problem.js';
import { cpuProfile } from './profile.js';
import { bodyOf, idempotencyKeyOf, queryOf } from './request.js';
import type { Served } from './served.js';

/** What a route can see of its request. */
export interface Scope {
  Bindings: HttpBindings;
  Variables: { access: Access };
}

/** A read takes milliseconds, unless a shard is out of reach. */
const READ_TIMEOUT_MS = 5000;
/** A page of dead letters ends early at about this size, since the worker holds it in memory. */
const MAX_PAGE_BYTES = 16 * 1024 * 1024;

/** The routes under `/v1`. `openapi.ts` describes each. */
export function apiRoutes(served: Served, gateway: Gateway): Hono<Scope> {
  const api = new Hono<Scope>();
  const about = { job: served.job, version: version(), host: hostname(), pid: process.pid };

  api.get('/openapi.json', () => json(openApi(about.version)));
  api.get('/worker', (c) => json({ ...about, state: served.state(), access: c.var.access } satisfies WorkerBody));

  // A restore is worth reporting, so this asks Redis whatever the worker's state.
  api.get('/status', (c) => gateway.whileOpen(c, async () => json(await gateway.connected().status())));

  api.get('/state', async (c) => {
    const query = queryOf(c.env.incoming, ['operator', 'key', 'limit']);
    const operator = query.text('operator') ?? query.missing('operator');
    const key = query.text('key') ?? query.missing('key');
    const limit = query.wholeNumber('limit', 1, MAXIMA.items) ?? DEFAULTS.items;
    return gateway.whileRunning(c, async ({ operations }, signal) =>
      json(await operations.inspect(operator, key, limit, { signal, timeout: READ_TIMEOUT_MS })),
    );
  });

  for (const verb of ['call', 'send'])
    api.post(`/${verb}/:actor/:handler`, (c) => request(c, gateway, verb === 'call'));

  api.get('/dead-letters', async (c) => {
    const query = queryOf(c.env.incoming, ['limit', 'cursor']);
    const limit = query.wholeNumber('limit', 1, MAXIMA.letters) ?? DEFAULTS.letters;
    const wanted = { limit, newestFirst: true, after: markOf(query.text('cursor')), maxBytes: MAX_PAGE_BYTES };
    return gateway.whileRunning(c, async ({ operations }, signal) => {
      const { next, ...page } = await operations.letters(wanted, { signal, timeout: READ_TIMEOUT_MS });
      return json({ ...page, next: next && `${next.at}_${next.id}` });
    });
  });
  for (const action of ['retry', 'discard'] as const) {
    api.post(`/dead-letters/${action}`, async (c) => {
      const body = await bodyOf(c.env.incoming, action === 'retry' ? ['ids', 'older'] : ['ids']);
      const ids = body.texts('ids', MAX_ORDERS) ?? body.missing('ids');
      const older = olderOf(body.text('older'));
      return gateway.whileRunning(c, async ({ operations }, signal) =>
        json({ results: await operations.settle(action, ids, { wantsReply: true, older, signal }) }),
      );
    });
    api.post(`/dead-letters/${action}-all`, async (c) => {
      await bodyOf(c.env.incoming, []);
      return gateway.whileRunning(c, async ({ operations }, signal) =>
        json(countsOf(await operations.settle(action, 'all', { wantsReply: true, signal }))),
      );
    });
  }

  api.get('/savepoints', (c) =>
    gateway.whileRunning(c, async (client) => json({ savepoints: await client.savepoints() })),
  );
  api.post('/savepoints', async (c) => {
    const name = (await bodyOf(c.env.incoming, ['name'])).text('name');
    return gateway.whileRunning(c, async (client, signal) => json(await client.savepoint({ name, signal }), 201));
  });

  api.post('/profile', async (c) => {
    const body = await bodyOf(c.env.incoming, ['seconds']);
    const seconds = body.wholeNumber('seconds', 1, MAXIMA.profileSeconds) ?? DEFAULTS.profileSeconds;
    const profile = await gateway.whileOpen(c, (signal) => cpuProfile(seconds, signal));
    return c.json(profile, 200, {
      'content-disposition': `attachment; filename="${served.job}-${process.pid}.cpuprofile"`,
    });
  });
  return api;
}

async function request(c: Context<Scope>, gateway: Gateway, wantsReply: boolean): Promise<Response> {
  const idempotencyKey = idempotencyKeyOf(c.env.incoming);
  const body = await bodyOf(c.env.incoming, ['key', 'input', 'delay', 'timeout', 'durable']);
  const message = {
    actor: c.req.param('actor')!,
    handler: c.req.param('handler')!,
    key: body.key('key') ?? body.missing('key'),
    input: body.any('input'),
  };
  const delivery = {
    wantsReply,
    refusesWhenFull: true,
    idempotencyKey,
    delay: body.duration('delay', 0, wantsReply ? MAXIMA.waitMs : undefined),
    timeout: body.duration('timeout', 1, MAXIMA.waitMs),
    durable: body.flag('durable'),
  };
  const outcome = await gateway.withRoom(c, ({ operations }, signal) =>
    operations.request(message, { ...delivery, signal }),
  );
  return outcome ? json({ result: resultOf(outcome) ?? null }) : json({}, 202);
}

/** The stack is in the dead letter, and is no business of the caller's. */
function resultOf(outcome: Outcome): unknown {
  if ('value' in outcome) return outcome.value;
  const { message, code } = outcome.error;
  if (outcome.terminal) throw new Problem('refused', message, { reason: code });
  throw new Problem('handler-failed', withCauses(outcome.error));
}

function olderOf(text: string | undefined): DeadLetterRetryOptions['older'] {
  const older = OLDER_CHOICES.find((choice) => choice === text);
  if (older === text) return older;
  throw invalid(`The field older is ${show(text)}, but it must be one of ${OLDER_CHOICES.join(', ')}.`);
}

function markOf(cursor: string | undefined): LetterMark | undefined {
  if (!cursor) return undefined;
  const [, at, id] = /^(\d{1,16}(?:\.\d+)?)_(.+)$/s.exec(cursor) ?? [];
  if (id === undefined) throw invalid(`The cursor is ${show(cursor)}, but it must be the 'next' of an earlier page.`);
  return { at: Number(at), id };
}

function json(value: unknown, status = 200): Response {
  return new Response(toShownJson(value), { status, headers: { 'content-type': 'application/json' } });
}
