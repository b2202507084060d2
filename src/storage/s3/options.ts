/** How to reach S3 or a compatible store. */
export interface S3Options {
  /** The address of a compatible store, such as `http://127.0.0.1:9000`. Buckets are then addressed by path. */
  endpoint?: string;
  /** The default comes from the AWS SDK's variables and files. */
  region?: string;
  /** The default is what the AWS SDK finds by itself. */
  credentials?: { accessKeyId: string; secretAccessKey: string; sessionToken?: string };
}
