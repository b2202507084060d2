import { readFileSync } from 'node:fs';
import { messageOf } from '../../base/describe.js';
import { keepSecret, redact } from '../../base/log/secrets.js';
import { type Credentials, Login } from './login.js';

/** A password, alone or with its user. */
type GivenLogin =
  | string
  | {
      /** The default is the user in the address. */
      username?: string;
      /** The password or token. */
      password: string;
    };

/**
 * Gives the password, alone or with its user. It is called for each new connection and once a minute, so it should
 * cache a token that is expensive to get. While it fails, its last result is used.
 */
export type RedisCredentials = () => GivenLogin | Promise<GivenLogin>;

/** The ways in which an address can give one login. */
export interface CredentialSources extends Credentials {
  readonly usernameFile: string | undefined;
  readonly passwordFile: string | undefined;
  readonly credentials: RedisCredentials | undefined;
}

/** Checks that the sources do not conflict, and builds their login. `whose` is '' or 'Sentinel ', for errors. */
export function loginOf(sources: CredentialSources, whose: string, refuse: (advice: string) => never): Login {
  const { username, password, usernameFile, passwordFile, credentials } = sources;
  keepSecret(password);
  if (credentials !== undefined && typeof credentials !== 'function')
    refuse(`its ${whose}credentials must be a function that gives the password`);
  if ([password || undefined, passwordFile, credentials].filter((way) => way !== undefined).length > 1)
    refuse(`give the ${whose}password in one way only: as text, in a file, or by a function`);
  if (username && usernameFile !== undefined) refuse(`give the ${whose}user in one way only: as text or in a file`);
  if ((usernameFile ?? passwordFile ?? credentials) === undefined) return new Login({ username, password });
  return new Login({ username, password }, async () => ({
    username: usernameFile === undefined ? username : textOf(usernameFile, `the ${whose}user's file`),
    password: passwordFile === undefined ? password : textOf(passwordFile, `the ${whose}password's file`),
    ...(credentials && (await resultOf(credentials, `the ${whose}credentials function`))),
  }));
}

function textOf(path: string, what: string): string {
  let text: string;
  try {
    text = readFileSync(path, 'utf8').replace(/^\uFEFF|[\r\n]+$/g, '');
  } catch (error) {
    // The error omits the path, in case the user has put the secret itself in its place.
    throw new Error(`${what} cannot be read (${(error as NodeJS.ErrnoException).code})`);
  }
  // A file is empty for a moment while it is rewritten. Failing here keeps the previous credentials in use.
  if (text === '') throw new Error(`${what} is empty`);
  return text;
}

async function resultOf(credentials: RedisCredentials, what: string): Promise<Exclude<GivenLogin, string>> {
  let given: GivenLogin;
  try {
    given = await credentials();
  } catch (error) {
    throw new Error(`${what} failed: ${redact(messageOf(error))}`);
  }
  const { username, password } = typeof given === 'string' ? { username: undefined, password: given } : (given ?? {});
  if (typeof password !== 'string' || password === '' || (username !== undefined && typeof username !== 'string'))
    throw new Error(`${what} must give a password as text, or { username, password }`);
  return username === undefined ? { password } : { username, password };
}
