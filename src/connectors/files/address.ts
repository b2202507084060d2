import { fileURLToPath } from 'node:url';
import { show, withoutCredentials } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { isS3Address, parseS3Address } from '../../storage/s3/client.js';

/**
 * Validates an address, and returns a local path or an `s3://` address that is safe to show in messages. `what` names
 * the setting in the error.
 */
export function checkAddress(given: string | URL, what: string): string {
  const address = given instanceof URL ? given.href : given;
  if (typeof address !== 'string' || address === '' || address.includes('\0')) {
    throw new SetupError(`${what} is ${show(given)}, but it must be a path or an s3:// address.`);
  }
  if (address.startsWith('file://')) return fileURLToPath(address);
  if (isS3Address(address)) parseS3Address(address);
  else if (/^[a-z][\w+.-]+:\/\//i.test(address)) {
    throw new SetupError(`${what} is ${show(withoutCredentials(address))}, but it must be a path or an s3:// address.`);
  }
  return address;
}
