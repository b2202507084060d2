import { messageOf, show, withoutCredentials } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { isS3Address } from '../../storage/s3/client.js';
import type { S3Options } from '../../storage/s3/options.js';
import { openStore } from '../stores/open-store.js';
import { SavepointFolder } from './folder.js';

/** Runs `use` on the savepoint folder at a user-given location, which may also be the path of its manifest. */
export async function withSavepointAt<T>(
  location: string,
  s3: S3Options | undefined,
  use: (folder: SavepointFolder) => Promise<T>,
): Promise<T> {
  const isText = typeof location === 'string' && location !== '';
  if (!isText || (/^[a-z][\w+.-]*:\/\//i.test(location) && !isS3Address(location))) {
    const shown = show(isText ? withoutCredentials(location) : location);
    throw new SetupError(`A savepoint cannot be at ${shown}: give s3://bucket/prefix or a folder's path.`);
  }
  const store = await openStore(location.replace(/(^|(?<=[\\/]))savepoint\.json$/, '') || '.', s3);
  try {
    return await use(new SavepointFolder(store));
  } finally {
    store.close();
  }
}

/**
 * Rethrows a store's error as a `SetupError`. Its message already names the location and the cause, and a retry would
 * seldom help while a user waits.
 */
export function asSetupError(error: unknown): never {
  throw isSetupError(error) ? error : new SetupError(messageOf(error), { cause: error });
}
