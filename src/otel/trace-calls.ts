import type { Actor } from '../actors/context.js';
import { senderFor } from '../actors/sender.js';
import { reportOf, show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { withFitting, withHeaders } from '../dispatcher/headers.js';
import type { Key } from '../dispatcher/key-group.js';
import type { MessageOptions } from '../dispatcher/request.js';
import { type Api, carrierOf, endSpan, loadApi, TRACER_NAME } from './api.js';

type Verb = 'call' | 'send';
type Method = (
  actor: Actor,
  key: Key,
  options?: MessageOptions,
) => Record<string, (input: unknown) => Promise<unknown>>;

const traced = new WeakSet<object>();

/**
 * Makes a span of each `call` and `send` of a client or a `testJob`, within the active span, and passes its context to
 * the handler: `const client = traceCalls(await connect('shop'))`. It changes the client, and returns it.
 */
export function traceCalls<Caller extends { call: CallableFunction; send: CallableFunction }>(client: Caller): Caller {
  if (typeof client?.call !== 'function' || typeof client.send !== 'function') {
    const given = client instanceof Promise ? 'a promise: await connect() first' : show(client);
    throw new SetupError(`traceCalls() takes a client, not ${given}.`);
  }
  const api = loadApi('traceCalls()');
  if (traced.has(client)) return client;
  traced.add(client);
  const methodFor = (verb: Verb): Method => withSpans(api, verb, (client[verb] as Method).bind(client));
  return Object.assign(client, { call: methodFor('call'), send: methodFor('send') });
}

function withSpans(api: Api, verb: Verb, method: Method): Method {
  const kind = verb === 'call' ? api.SpanKind.CLIENT : api.SpanKind.PRODUCER;
  return (actor, key, options = {}) =>
    senderFor(async (handler, input) => {
      const own = withHeaders(undefined, options.headers) ?? {};
      // A trace in the caller's own headers goes before the active one.
      const parent = api.propagation.extract(api.context.active(), own);
      const attributes = {
        'messaging.system': 'keyloom',
        'messaging.operation.type': 'send',
        'messaging.destination.name': actor?.name,
        'keyloom.handler': handler,
      };
      const span = api.trace
        .getTracer(TRACER_NAME)
        .startSpan(`${verb} ${actor?.name}.${handler}`, { kind, attributes }, parent);
      const carrier = carrierOf(api, api.trace.setSpan(parent, span));
      const others = Object.entries(own).filter(([name]) => !Object.hasOwn(carrier, name));
      const headers = withFitting(undefined, [...others, ...Object.entries(carrier)]);
      try {
        // The span is not made active here, or the client's long-lived loops would stay inside it.
        const reply = await method(actor, key, { ...options, headers })[handler]!(input);
        endSpan(api, span, undefined);
        return reply;
      } catch (error) {
        endSpan(api, span, reportOf(error));
        throw error;
      }
    });
}
