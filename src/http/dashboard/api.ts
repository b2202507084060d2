import type { Access, ErrorBody, WorkerBody } from '../bodies.js';
import { Remembered } from './stored-text.js';

/** A request that failed. The code is the API's, `unreachable` if no worker answered, or the state of one that is not ready. */
export class RequestError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** A token that was typed into the page. Without one, the browser sends what it was given to load the page. */
export const token = new Remembered('sessionStorage', 'keyloom-token');

const READ_TIMEOUT_MS = 10_000;

/** Reads from the HTTP API. */
export function get<T>(path: string, query: Record<string, string> = {}): Promise<T> {
  const search = new URLSearchParams(query).toString();
  return request(search ? `${path}?${search}` : path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) }, asJson<T>);
}

/** Asks the job to do something, and waits for as long as the worker takes. */
export function post<T>(path: string, body: object, read: (response: Response) => Promise<T> = asJson<T>): Promise<T> {
  return request(path, { method: 'POST', body: JSON.stringify(body) }, read);
}

/** What the worker lets this token do, or `undefined` if it refuses it. */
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
  // A refusal makes the browser forget the password that it sent along, but a proxy may insist on its cookies.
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
  // Beside the page, which a proxy may serve under any path, and without any password in the page's address.
  const url = new URL(`v1/${path}`, location.origin + location.pathname);
  let refusal: RequestError;
  try {
    const response = await fetch(url, { ...init, headers, cache: 'no-store' });
    if (response.ok) return await read(response);
    const { error } = (await response.json().catch(() => ({}))) as Partial<ErrorBody>;
    refusal =
      typeof error?.code === 'string'
        ? new RequestError(error.code, error.message)
        : new RequestError('unreachable', `Something in front of the worker answered with status ${response.status}.`);
  } catch {
    const doubt = init.method === 'POST' ? ', so the request may or may not have been carried out' : '';
    refusal = new RequestError('unreachable', `The worker did not answer${doubt}.`);
  }
  throw refusal;
}
