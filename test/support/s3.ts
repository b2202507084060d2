import type { AddressInfo } from 'node:net';
import { buildApp } from 'fauxqs';
import type { S3Options } from '../../src/storage/s3/options.js';

export interface TestS3 {
  /** `s3://bucket/prefix`, in a bucket that exists. */
  readonly url: string;
  readonly bucket: string;
  readonly port: number;
  readonly options: Required<S3Options>;
  /** The same settings as variables, for child processes. */
  readonly env: Record<string, string>;
  stop(): Promise<void>;
}

/** Starts an S3 server on loopback, inside this process. It takes at most 11 MiB in one request. */
export async function startS3(): Promise<TestS3> {
  const app = buildApp({ logger: false });
  await app.listen({ host: '127.0.0.1', port: 0 });
  const { port } = app.server.address() as AddressInfo;
  const bucket = 'keyloom-test';
  const created = await app.inject({ method: 'PUT', url: `/${bucket}` });
  if (created.statusCode !== 200) throw new Error(`Could not create a bucket: ${created.body}`);
  const options = {
    endpoint: `http://127.0.0.1:${port}`,
    region: 'us-east-1',
    credentials: { accessKeyId: 'test-key', secretAccessKey: 'test-secret' },
  };
  return {
    url: `s3://${bucket}/checkpoints`,
    bucket,
    port,
    options,
    env: {
      AWS_ENDPOINT_URL: options.endpoint,
      AWS_ENDPOINT_URL_S3: options.endpoint,
      AWS_REGION: options.region,
      AWS_ACCESS_KEY_ID: options.credentials.accessKeyId,
      AWS_SECRET_ACCESS_KEY: options.credentials.secretAccessKey,
      AWS_EC2_METADATA_DISABLED: 'true',
    },
    stop: () => app.close(),
  };
}
