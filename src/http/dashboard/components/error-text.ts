import type { ReportedError } from '../../bodies.js';

/** "TypeError: fetch failed; caused by Error: read ECONNRESET". A cause that its error already quotes is left out. */
export function errorLine(error: ReportedError): string {
  let text = `${error.name}: ${error.message}`;
  for (let { cause } = error; cause; cause = cause.cause) {
    if (!text.includes(cause.message)) text += `; caused by ${cause.name}: ${cause.message}`;
  }
  return text;
}

/** An error and its causes, each with its stack. A stack usually begins with the message, but need not. */
export function errorListing({ name, message, stack = '', cause }: ReportedError): string {
  const own = stack.includes(message) && stack !== '' ? stack : `${name}: ${message}\n${stack}`.trimEnd();
  return cause ? `${own}\nCaused by ${errorListing(cause)}` : own;
}
