import { show, withoutCredentials } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { connectS3, isS3Address, parseS3Address } from '../../storage/s3/client.js';
import type { S3Options } from '../../storage/s3/options.js';
import { FolderStore } from './folder-store.js';
import { S3Store } from './s3-store.js';
import type { ObjectStore } from './store.js';
import { storeOn } from './store-backend.js';

/** Opens `s3://bucket/prefix` or a folder. Nothing is touched before the first call, which should be `check()`. */
export async function openStore(address: string, s3?: S3Options): Promise<ObjectStore> {
  if (typeof address !== 'string' || address === '') throw notAStore(address);
  if (isS3Address(address)) return storeOn(new S3Store(parseS3Address(address), await connectS3(s3)));
  if (/^[a-z][\w+.-]*:\/\//i.test(address)) throw notAStore(withoutCredentials(address));
  return storeOn(new FolderStore(address));
}

function notAStore(address: unknown): SetupError {
  return new SetupError(`Checkpoints cannot be kept in ${show(address)}: give s3://bucket/prefix or a folder's path.`);
}
