import { isSetupError, safeError } from '../../base/errors.js';

const NETWORK_CODE =
  /^(ECONN(REFUSED|RESET|ABORTED)|ETIMEDOUT|E(HOST|NET)UNREACH|ENOTFOUND|EAI_AGAIN|EPIPE|UND_ERR_.+)$/;
const MAX_CAUSES = 5;

/**
 * Whether an error from a user's decoder or encoder is caused by the record, rather than by the network or the setup.
 * Without this distinction, a schema registry that is down for a minute would turn a minute of good records into dead
 * letters.
 */
export function isRecordError(error: unknown): boolean {
  if (isSetupError(error)) return false;
  let link = error;
  for (let depth = 0; depth < MAX_CAUSES && typeof link === 'object' && link !== null; depth++) {
    const { retriable, code, name, cause } = safeError(link) as Record<string, unknown>;
    if (retriable === true || name === 'TimeoutError') return false;
    if (typeof code === 'string' && NETWORK_CODE.test(code)) return false;
    link = cause;
  }
  return true;
}
