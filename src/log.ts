import { printable } from './describe.js';

/** Where a worker reports what it does. `console` fits, and so do most logging libraries. */
export interface Logger {
  info(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}

const write = (label: string, message: string): void => {
  process.stderr.write(`keyloom: ${label}${printable(message)}\n`);
};

/** Standard output is kept for results. */
export const stderrLogger: Logger = {
  info: (message) => write('', message),
  warn: (message) => write('warning: ', message),
  error: (message) => write('error: ', message),
};
