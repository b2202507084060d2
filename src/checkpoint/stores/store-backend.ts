import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import type { ObjectStore } from './store.js';

/** What differs between kinds of store. The calls are those of `ObjectStore`; the signal ends one early. */
export interface StoreBackend {
  readonly address: string;
  /** How errors name the store. */
  readonly description: string;
  /** Why a call failed, as a clause without credentials. */
  reason(error: unknown): string;
  check(signal: AbortSignal): Promise<void>;
  put(name: string, pieces: Uint8Array[], signal: AbortSignal): Promise<void>;
  get(name: string, signal: AbortSignal): Promise<Buffer | undefined>;
  list(folder: string, signal: AbortSignal): Promise<string[]>;
  delete(names: string[], signal: AbortSignal): Promise<void>;
  /** Absent if an unfinished put leaves nothing. */
  deleteUnfinished?(folder: string): Promise<void>;
  close(): void;
}

const CHECK_TIMEOUT_MS = 8000;
const CALL_TIMEOUT_MS = 600_000;

/** Adds what all stores share: the rules for names, time limits, and the wording of errors. */
export function storeOn(backend: StoreBackend, checkTimeoutMs = CHECK_TIMEOUT_MS): ObjectStore {
  const pending = new Set<AbortController>();
  let closed = false;

  async function bounded<T>(timeoutMs: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (closed) throw new Error('the store is closed');
    const call = new AbortController();
    const timer = setTimeout(() => call.abort(new Error(`there was no answer in ${timeoutMs / 1000} s`)), timeoutMs);
    pending.add(call);
    try {
      // Reject on abort without waiting for `work`: a hung network mount or a credentials lookup ignores the signal.
      return await new Promise<T>((resolve, reject) => {
        call.signal.addEventListener('abort', () => reject(call.signal.reason));
        work(call.signal).then(resolve, reject);
      });
    } finally {
      clearTimeout(timer);
      pending.delete(call);
    }
  }

  async function attempt<T>(action: string, names: string[], work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    try {
      names.forEach(checkName);
      return await bounded(CALL_TIMEOUT_MS, work);
    } catch (cause) {
      throw new Error(`Could not ${action} in ${backend.description}: ${backend.reason(cause)}.`, { cause });
    }
  }

  return {
    address: backend.address,
    check: () =>
      bounded(checkTimeoutMs, (signal) => backend.check(signal)).catch((cause) => {
        throw new SetupError(`Checkpoints cannot be kept in ${backend.description}: ${backend.reason(cause)}.`, {
          cause,
        });
      }),
    put: (name, bytes) => attempt(`write ${name}`, [name], (signal) => backend.put(name, [bytes].flat(), signal)),
    get: (name) => attempt(`read ${name}`, [name], (signal) => backend.get(name, signal)),
    list: (folder) =>
      attempt(`list ${folder}`, [], async (signal) => {
        if (!folder.endsWith('/')) throw new Error('the name of a folder must end in a slash');
        checkName(folder.slice(0, -1));
        return (await backend.list(folder, signal)).sort();
      }),
    delete: (names) => attempt('delete objects', names, (signal) => backend.delete(names, signal)),
    deleteUnfinished: (folder) =>
      attempt(`delete unfinished objects of ${folder}`, [folder.slice(0, -1)], async () =>
        backend.deleteUnfinished?.(folder),
      ),
    close() {
      closed = true;
      for (const call of pending) call.abort(new Error('the store is closed'));
      backend.close();
    },
  };
}

/** Prevents path traversal. Names also come from stored manifests, which cannot be trusted. */
function checkName(name: string): void {
  if (/[\\\p{Cc}]/u.test(name) || name.split('/').some((part) => part === '' || part === '.' || part === '..')) {
    throw new Error(`${show(name)} is not a valid name`);
  }
}
