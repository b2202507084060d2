import type { S3Client } from '@aws-sdk/client-s3';
import { messageOf, show, withoutCredentials } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { keepSecret } from '../../base/log/secrets.js';
import { checkOptions } from '../../base/settings.js';
import type { S3Options } from './options.js';

/** The SDK's commands. Only this module imports it, and only on first use. */
export type S3Sdk = typeof import('@aws-sdk/client-s3');

export interface S3Connection {
  sdk: S3Sdk;
  /**
   * Times out if a connection is silent. It does not retry when that happens within a body. Free it with `destroy()`.
   */
  client: S3Client;
  /** The address of the compatible store without credentials, for messages; `undefined` for AWS itself. */
  endpoint: string | undefined;
}

export interface S3Address {
  bucket: string;
  /** Whatever follows the bucket and its slash, as written; may be empty. */
  key: string;
}

const CONNECT_TIMEOUT_MS = 5000;
const SILENCE_TIMEOUT_MS = 15_000;

export function isS3Address(address: string): boolean {
  return /^s3:/i.test(address);
}

/** Splits `s3://bucket/key`. Keys are taken literally, as the AWS tools take them. */
export function parseS3Address(address: string): S3Address {
  const parts = /^s3:\/\/([\w.-]+)(?:\/(.*))?$/is.exec(address);
  if (!parts) {
    throw new SetupError(
      `${show(withoutCredentials(address))} is not an S3 address: write s3://bucket/path, ` +
        'and give credentials and a compatible endpoint through the AWS_* variables or the s3 option.',
    );
  }
  return { bucket: parts[1]!, key: parts[2] ?? '' };
}

/** Loads the SDK and makes a client. Nothing is sent yet. */
export async function connectS3(options: S3Options = {}, silenceMs = SILENCE_TIMEOUT_MS): Promise<S3Connection> {
  checkOptions(options, 's3', ['endpoint', 'region', 'credentials']);
  for (const value of Object.values(options.credentials ?? {})) keepSecret(value);
  const { env } = process;
  const endpoint = options.endpoint || env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined;
  if (endpoint !== undefined && !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint))) {
    throw new SetupError(
      `The S3 endpoint ${show(withoutCredentials(String(endpoint)))} is not an http:// or https:// address.`,
    );
  }
  // The SDK warns that its later releases drop Node 20, but this package's version range excludes those.
  env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  const sdk = await import('@aws-sdk/client-s3');
  const client = new sdk.S3Client({
    ...(endpoint ? { endpoint, forcePathStyle: true } : { followRegionRedirects: true }),
    region: options.region ?? (await configuredRegion(sdk)),
    // A copy, because the SDK writes into this object.
    credentials: options.credentials && { ...options.credentials },
    // Several compatible stores refuse the CRC32 checksums that the SDK adds by default.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    requestHandler: { connectionTimeout: Math.min(CONNECT_TIMEOUT_MS, silenceMs), socketTimeout: silenceMs },
  });
  return { sdk, client, endpoint: endpoint && withoutCredentials(endpoint) };
}

/** The SDK's region, or else a default. Compatible stores rarely check it, and AWS redirects to the bucket's region. */
async function configuredRegion(sdk: S3Sdk): Promise<string> {
  const probe = new sdk.S3Client({});
  try {
    return await probe.config.region();
  } catch {
    return process.env.AWS_DEFAULT_REGION || 'us-east-1';
  } finally {
    probe.destroy();
  }
}

export function statusOf(error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } }).$metadata?.httpStatusCode;
}

export function isDenial(error: unknown): boolean {
  return statusOf(error) === 401 || statusOf(error) === 403;
}

/** Why a request failed, as a clause to follow a colon. */
export function s3Reason(error: unknown): string {
  if (isSetupError(error)) return error.message.replace(/\.$/, '');
  const { name } = error as { name?: string };
  const status = statusOf(error);
  if (name === 'NoSuchBucket') return 'the bucket does not exist';
  if (name === 'InvalidObjectState') return 'it is archived, so restore it or move it away';
  if (name === 'CredentialsProviderError') {
    return 'no credentials were found, so set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY';
  }
  // The server's message may quote the access key, so only its error code is passed on.
  if (isDenial(error)) return `access was denied (${name}), so check the credentials and their rights`;
  if (name === 'TimeoutError' && !(error instanceof Error && 'code' in error))
    return 'the server did not answer in time';
  if (status !== undefined && status >= 300) return `the server answered with status ${status} (${name})`;
  return messageOf(error).split('\n')[0]!.replace(/\.$/, '');
}
