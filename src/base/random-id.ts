import { randomBytes } from 'node:crypto';

/** A random id in hexadecimal, with two characters for each of `bytes`. */
export const randomId = (bytes: number): string => randomBytes(bytes).toString('hex');
