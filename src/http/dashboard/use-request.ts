import { useRef, useState } from 'preact/hooks';
import type { RequestError } from './api.js';

/** The course of a request that the reader set off. */
export interface Requested<T> {
  pending: boolean;
  /** The last answer, until the next request ends. */
  value?: T;
  error?: RequestError;
}

/** A request's course, and a way to start one. Only the one that was started last is heeded. */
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
