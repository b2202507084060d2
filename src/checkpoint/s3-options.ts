/** How to reach S3 or a compatible store. */
export interface S3Options {
  /** The address of a compatible store, such as `http://127.0.0.1:9000`. Buckets are then addressed by path. */
  endpoint?: string;
  region?: string;
  credentials?: { accessKeyId: string; secretAccessKey: string; sessionToken?: string };
}
