import { createServer, type Server } from 'node:http';
import { type Client, TerminalError, TimeoutError } from 'keyloom';
import { bucket } from './job.js';

/** A service that answers each API key only as often as its bucket allows. Any number of these may run at once. */
export function limitedServer(client: Client): Server {
  return createServer(async (request, response) => {
    const apiKey = request.headers['x-api-key'];
    if (typeof apiKey !== 'string') return void response.writeHead(401).end('Send an X-Api-Key.');
    try {
      const verdict = await client.call(bucket, apiKey, { timeout: '5s' }).take();
      if (verdict.allowed) response.end(`Hello. Requests left: ${verdict.remaining}`);
      else response.writeHead(429, { 'retry-after': String(Math.ceil(verdict.retryAfterMs / 1000)) }).end('Slow down.');
    } catch (error) {
      if (error instanceof TerminalError && error.code === 'invalid-key') {
        response.writeHead(400).end('That X-Api-Key is too long.');
      } else {
        // Without an answer this service refuses. One that would rather stay up lets the request through here.
        if (!(error instanceof TimeoutError)) console.error(error);
        response.writeHead(503).end('Try again.');
      }
    }
  });
}
