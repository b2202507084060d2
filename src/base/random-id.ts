import { randomBytes } from 'node:crypto';

/** In hexadecimal, so it is twice as long as `bytes`. */
export const randomId = (bytes: number): string => randomBytes(bytes).toString('hex');
