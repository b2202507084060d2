import { once } from 'node:events';
import { createServer, request as forward, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import type { S3Options } from '../../src/storage/s3/options.js';
import type { TestS3 } from './s3.js';

export interface S3Request {
  method: string;
  /** Empty for a request to the bucket. */
  key: string;
  query: URLSearchParams;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

export interface S3Reply {
  status: number;
  headers?: IncomingHttpHeaders;
  body?: Buffer | string;
  /** Drops the connection after this much of the body. */
  cutAfter?: number;
}

export type S3Quirk = (request: S3Request, pass: () => Promise<S3Reply>) => S3Reply | Promise<S3Reply>;

export const s3Error = (status: number, code: string): S3Reply => ({
  status,
  body: `<Error><Code>${code}</Code><Message>${code}</Message></Error>`,
});

/** Stands before the test server until the test ends, to give the replies of real stores that it never gives. */
export async function startS3Front(s3: TestS3, quirk: S3Quirk): Promise<Required<S3Options>> {
  const server = createServer(async (incoming, response) => {
    const { method = '', url: path = '', headers } = incoming;
    const [target = '', query] = path.split('?');
    const body = await buffer(incoming);
    const pass = async (): Promise<S3Reply> => {
      const outgoing = forward({ host: '127.0.0.1', port: s3.port, method, path, headers, agent: false }).end(body);
      const [reply] = (await once(outgoing, 'response')) as [IncomingMessage];
      return { status: reply.statusCode!, headers: reply.headers, body: await buffer(reply) };
    };
    const key = decodeURIComponent(target.slice(s3.bucket.length + 2));
    const reply = await quirk({ method, key, query: new URLSearchParams(query), headers, body }, pass);
    response.writeHead(reply.status, reply.headers);
    if (reply.cutAfter === undefined) response.end(reply.body);
    else response.write(reply.body!.slice(0, reply.cutAfter), () => response.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { ...s3.options, endpoint: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}
