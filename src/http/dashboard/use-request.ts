import { useRef, useState } from 'preact/hooks';
import type { RequestError } from './api.js';

/** The state of a request that the user started. */
export interface Requested<T> {
  pending: boolean;
  /** The last response, which is kept until the next request ends. */
  value?: T;
  error?: RequestError;
}

/**
 * The state of a request, and a function that starts one. If requests overlap, only the last one started sets the
 * state.
 */
export function useRequest<T>(): [Requested<T>, (request: () => Promise<T>) => void] {
  const [state, setState] = useState<Requested<T>>({ pending: false });
  const started = useRef(0);
  const start = (request: () => Promise<T>): void => {
    const number = ++started.current;
    const end = (outcome: Partial<Requested<T>>): void => {
      if (number === started.current) setState({ pending: false, ...outcome });
    };
    setState(({ value }) => ({ pending: true, value }));
    request().then(
      (value) => end({ value }),
      (error: RequestError) => end({ error }),
    );
  };
  return [state, start];
}
