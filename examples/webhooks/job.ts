import { actor, job, TerminalError, typed, value } from 'keyloom';

export interface WebhookEvent {
  type: string;
  data?: unknown;
}

/** One per endpoint. Its events go out one at a time and in order, and an endpoint that is down delays only its own. */
export const endpoint = actor('endpoint', {
  state: { url: value<string>(), delivered: value(0), givenUp: value(0) },
  services: { fetch: typed<typeof fetch>() },
  timeout: '10s',
  // The waits double from 5 s up to an hour, so 30 attempts take about 20 hours.
  retry: { attempts: 30, delay: '5s', maxDelay: '1h' },
  rateLimit: { max: 10, per: '1s' },
  // Past this, only those who send to this endpoint wait.
  maxWaitingBytes: 32 * 2 ** 20,
  handlers: {
    register(ctx, url: string) {
      if (!URL.canParse(url)) throw new TerminalError('That is not a URL.', { code: 'invalid-url' });
      ctx.state.url.set(url);
    },
    async deliver(ctx, event: WebhookEvent) {
      const url = ctx.state.url.get();
      if (!url) throw new TerminalError('The endpoint is not registered.', { code: 'unregistered' });
      const response = await ctx.services.fetch(url, {
        method: 'POST',
        // A crash can repeat a request, but never with another id.
        headers: { 'content-type': 'application/json', 'webhook-id': ctx.messageId },
        body: JSON.stringify(event),
        redirect: 'manual',
        signal: ctx.signal,
      });
      await response.body?.cancel();
      if (response.status === 400) throw new TerminalError('The endpoint refused the event.', { code: 'refused' });
      if (!response.ok) throw new Error(`The endpoint answered ${response.status}.`);
      ctx.state.delivered.update((count) => count + 1);
    },
    remove: (ctx) => ctx.clear(),
  },
  onFailure(ctx, { handler, error, attempts }) {
    if (handler !== 'deliver') return;
    ctx.log.warn('An event was given up.', { reason: error.message, attempts });
    ctx.state.givenUp.update((count) => count + 1);
  },
});

export const services = { fetch };

export default job('webhooks', { actors: [endpoint] });
