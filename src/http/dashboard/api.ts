import type { Access, ErrorBody, WorkerBody } from '../bodies.js';
import { StoredText } from './stored-text.js';

/**
 * A failed request. `code` is the API's error code, `unreachable` if no worker answered, or `starting` or `stopping` if
 * that is why the worker could not give the status.
 */
export class RequestError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** The token that the user typed in. Without it, the browser sends the Basic credentials that loaded the page. */
export const token = new StoredText('sessionStorage', 'keyloom-token');

const READ_TIMEOUT_MS = 10_000;

/** Reads from the HTTP API. */
export function get<T>(path: string, query: Record<string, string> = {}): Promise<T> {
  const search = new URLSearchParams(query).toString();
  return request(search ? `${path}?${search}` : path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) }, asJson<T>);
}

/** Posts to the HTTP API. There is no timeout, since a savepoint or a profile may take long. */
export function post<T>(path: string, body: object, read: (response: Response) => Promise<T> = asJson<T>): Promise<T> {
  return request(path, { method: 'POST', body: JSON.stringify(body) }, read);
}

/** The access that a token gives, or `undefined` if the worker refuses the token. */
export async function accessOf(candidate: string): Promise<Access | undefined> {
  const ask = (credentials: RequestCredentials): Promise<Access | undefined> =>
    request(
      'worker',
      { credentials, signal: AbortSignal.timeout(READ_TIMEOUT_MS) },
      asJson<WorkerBody>,
      candidate,
    ).then(
      ({ access }) => access,
      (error: RequestError) => (error.code === 'unauthorized' ? undefined : Promise.reject(error)),
    );
  // A 401 makes the browser forget the Basic credentials that it sent, so try without credentials first. The second try
  // is for a proxy that requires its cookies.
  return ask('omit').catch(() => ask('same-origin'));
}

function asJson<T>(response: Response): Promise<T> {
  return response.json();
}

async function request<T>(
  path: string,
  init: RequestInit,
  read: (response: Response) => Promise<T>,
  bearer = token.get(),
): Promise<T> {
  const headers: Record<string, string> = init.body ? { 'content-type': 'application/json' } : {};
  if (bearer !== null) headers.authorization = `Bearer ${bearer}`;
  // Relative to the page, which a proxy may serve under any path. `location.origin` omits any password in its URL.
  const url = new URL(`v1/${path}`, location.origin + location.pathname);
  let failure: RequestError;
  try {
    const response = await fetch(url, { ...init, headers, cache: 'no-store' });
    if (response.ok) return await read(response);
    const { error } = (await response.json().catch(() => ({}))) as Partial<ErrorBody>;
    failure =
      typeof error?.code === 'string'
        ? new RequestError(error.code, error.message)
        : new RequestError('unreachable', `Something in front of the worker answered with status ${response.status}.`);
  } catch {
    const doubt = init.method === 'POST' ? ', so the request may or may not have been carried out' : '';
    failure = new RequestError('unreachable', `The worker did not answer${doubt}.`);
  }
  throw failure;
}
