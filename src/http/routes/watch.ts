// The route that streams one key's state as server-sent events.
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import * as z from 'zod';
import { deferred } from '../../base/async/deferred.js';
import { MAX_TIMEOUT_MS, within } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { toShownJson } from '../../base/encoding/json-text.js';
import { isSetupError, isTerminal, TimeoutError } from '../../base/errors.js';
import type { State } from '../../client/watch/subscription.js';
import { parseUntil } from '../../client/watch/until.js';
import type { Watches } from '../../client/watch/watches.js';
import type { ErrorBody } from '../bodies.js';
import { EventStream } from '../event-stream.js';
import { READ_TIMEOUT_MS } from '../gateway.js';
import { invalid, Problem } from '../problem.js';
import { type Route, route } from '../route.js';
import type { ServedWorker } from '../served-worker.js';

const EVENTS = z
  .string()
  .describe(
    "Each unnamed event has the key's state as JSON. An event named failure has an Error, and ends the stream. After any other end, connect again.",
  );

/** The states to send. `opened` settles once the key has been read, so that a failure until then can be a status. */
interface Feed {
  opened: Promise<unknown>;
  states: AsyncIterable<State>;
}

type Target = { operator: string; key: string; signal: AbortSignal };

export const WATCH_ROUTES: Route[] = [
  route({
    method: 'get',
    path: '/v1/watch',
    operationId: 'watchState',
    summary: "One key's state as server-sent events: now, and after commits that change it",
    query: z.strictObject({
      operator: z.string().describe('An actor or a keyed step.'),
      key: z.string(),
      until: z
        .string()
        .optional()
        .describe(
          'Sends only the first state that matches, and ends. A filter such as status=paid|failed or cents>500.',
        ),
    }),
    responses: { 200: ['The stream. A slow caller skips to the newest state.', EVENTS, 'text/event-stream'] },
    problems: ['unknown-operator', 'unavailable'],
    async handle({ query: { operator, key, until }, gateway, incoming, outgoing, served }) {
      const stream = gateway.openStream(outgoing);
      const target = { operator, key, signal: stream.signal };
      try {
        const states = await gateway.whileRunning(outgoing, ({ operations: { watches } }) =>
          whenOpened(() => (until === undefined ? changesOf(watches, target) : outcomeOf(watches, target, until))),
        );
        const events = new EventStream(outgoing, stream.signal);
        if (incoming.method !== 'HEAD') await sendAll(states, events, stream.signal, served);
        events.end();
        return RESPONSE_ALREADY_SENT;
      } finally {
        stream.abort(null);
      }
    },
  }),
];

function changesOf(watches: Watches, { operator, key, signal }: Target): Feed {
  const iterator = watches.watch(operator, key, { signal });
  const opened = iterator.next();
  async function* states(): AsyncGenerator<State> {
    yield (await opened).value;
    yield* iterator;
  }
  return { opened, states: states() };
}

function outcomeOf(watches: Watches, { operator, key, signal }: Target, until: string): Feed {
  const condition = parseUntil(until, operator);
  const read = deferred<void>();
  const isMet = (state: State): boolean => {
    const answer = condition(state);
    read.resolve();
    return answer;
  };
  const outcome = watches.waitFor(operator, key, isMet, { signal, timeout: MAX_TIMEOUT_MS });
  async function* states(): AsyncGenerator<State> {
    yield await outcome;
  }
  return { opened: Promise.race([read.promise, outcome]), states: states() };
}

async function whenOpened(open: () => Feed): Promise<Feed['states']> {
  try {
    const { opened, states } = open();
    if (!(await within(READ_TIMEOUT_MS, opened)))
      throw new Problem('unavailable', 'Redis is out of reach, or the job is being restored.');
    await opened;
    return states;
  } catch (error) {
    const { code } = Object(error);
    if (code === 'invalid-filter' || code === 'needs-code') throw invalid(messageOf(error));
    // Both are temporary: the job's older workers will be upgraded, and other watchers will leave.
    throw isSetupError(error) || code === 'too-many-watchers' ? new Problem('unavailable', messageOf(error)) : error;
  }
}

async function sendAll(
  states: Feed['states'],
  events: EventStream,
  signal: AbortSignal,
  { log }: ServedWorker,
): Promise<void> {
  try {
    for await (const state of states) await events.send(toShownJson(state));
  } catch (thrown) {
    // After the longest timeout that Node has, too, the caller is to connect again.
    if (signal.aborted || thrown instanceof TimeoutError) return;
    const isExplained = isTerminal(thrown) && thrown.code !== undefined;
    if (!isExplained) log.error(`GET '/v1/watch' has failed: ${messageOf(thrown)}`);
    const error = isExplained
      ? { code: thrown.code!, message: thrown.message }
      : { code: 'internal', message: "The watch has failed; the worker's log says why." };
    await events.send(JSON.stringify({ error } satisfies ErrorBody), 'failure').catch(() => {});
  }
}
