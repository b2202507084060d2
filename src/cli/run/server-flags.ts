import { readFileSync } from 'node:fs';
import { messageOf } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import type { ServerOptions } from '../../http/options.js';
import { type Flag, type FlagValues, UsageError, variableOf } from '../command.js';

const MAX_PORT = 65_535;

/** A token has a variable but no flag, because any user of the machine can read a command line. */
export const SERVER_FLAGS = {
  port: { value: 'N', help: 'Serve the dashboard, API, probes and metrics here; further workers take the next ports' },
  host: { value: 'ADDRESS', help: 'The address to serve on. Default: 127.0.0.1' },
  'token-file': { value: 'FILE', help: 'Ask for the token in this file. Or set KEYLOOM_TOKEN to the token itself' },
  'read-token-file': { value: 'FILE', help: 'Also take this read-only token. Or set KEYLOOM_READ_TOKEN' },
  'tls-cert': { value: 'FILE', help: 'Serve HTTPS with this PEM certificate chain' },
  'tls-key': { value: 'FILE', help: "The certificate's private key" },
  'allowed-hosts': { value: 'NAME,…', help: 'Names that the server is reached by, besides localhost and addresses' },
} satisfies Record<string, Flag>;

/**
 * The options of the HTTP server. Workers take consecutive ports, so the first must leave room for `workers` of them.
 */
export function serverOptionsOf(flags: FlagValues, workers: number): ServerOptions {
  const port = flags.wholeNumber('port', 0, MAX_PORT + 1 - workers);
  if (port === undefined) return {};
  if ((flags.text('tls-cert') === undefined) !== (flags.text('tls-key') === undefined)) {
    throw new UsageError('--tls-cert and --tls-key go together: give both or neither.');
  }
  const cert = contentsOf(flags, 'tls-cert');
  return {
    port,
    host: flags.text('host'),
    token: tokenOf(flags, 'token'),
    readToken: tokenOf(flags, 'read-token'),
    tls: cert === undefined ? undefined : { cert, key: contentsOf(flags, 'tls-key')! },
    allowedHosts: flags.text('allowed-hosts')?.match(/[^,\s]+/g) ?? undefined,
  };
}

function tokenOf(flags: FlagValues, name: string): string | undefined {
  const file = `${name}-file`;
  if (flags.text(name) !== undefined && flags.text(file) !== undefined && flags.isFromVariable(file)) {
    throw new UsageError(`${variableOf(name)} and ${variableOf(file)} are both set: unset one.`);
  }
  return (contentsOf(flags, file) ?? flags.text(name))?.trim();
}

function contentsOf(flags: FlagValues, name: string): string | undefined {
  const path = flags.text(name);
  try {
    return path === undefined ? undefined : readFileSync(path, 'utf8');
  } catch (error) {
    // The message leaves out the path, which may be the secret itself, given by mistake.
    const reason = messageOf(error).split(',')[0];
    throw new SetupError(`The file that --${name} names cannot be read: ${reason}.`);
  }
}
