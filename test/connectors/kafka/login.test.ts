import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { isSetupError } from '../../../src/base/errors.js';
import { isRetriable } from '../../../src/connectors/kafka/client/cluster.js';
import type { KafkaSasl } from '../../../src/connectors/kafka/connection-options.js';
import { Connection } from '../../../src/connectors/kafka/kafkajs/connection.js';
import { sourceSettings } from '../../../src/connectors/kafka/source-options.js';

const Api = { saslHandshake: 17, apiVersions: 18, saslAuthenticate: 36 };
const AUTHENTICATION_FAILED = 58;

const int = (bytes: number, value: number): Buffer => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
const sized = (bytes: number, content: string): Buffer[] => [int(bytes, content.length), Buffer.from(content)];

/** A broker that knows only how to log in, and refuses with the words in `state` while there are any. */
async function brokerFor(sasl: KafkaSasl) {
  const state: { refusal?: string; oauthStatus?: string } = {};
  const answerTo = (api: number): Buffer[] => {
    if (api === Api.saslHandshake) return [int(2, 0), int(4, 1), ...sized(2, sasl.mechanism.toUpperCase())];
    if (api === Api.saslAuthenticate) {
      const complaint = state.oauthStatus ? JSON.stringify({ status: state.oauthStatus }) : '';
      const code = state.refusal ? AUTHENTICATION_FAILED : 0;
      return [int(2, code), ...sized(2, state.refusal ?? ''), ...sized(4, complaint), int(8, 0)];
    }
    const ranges = Object.values(Api).flatMap((key) => [
      int(2, key),
      int(2, 0),
      int(2, key === Api.apiVersions ? 2 : 1),
    ]);
    return [int(2, 0), int(4, 3), ...ranges, int(4, 0)];
  };
  const server = createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (request: Buffer) => {
      const answer = Buffer.concat([request.subarray(8, 12), ...answerTo(request.readInt16BE(4))]);
      socket.write(Buffer.concat([int(4, answer.length), answer]));
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const brokers = `127.0.0.1:${(server.address() as AddressInfo).port}`;
  const settings = sourceSettings({ brokers, topics: 't', sasl }).connection;
  const logIn = async (): Promise<string> => {
    const connection = new Connection(settings.bootstrapBrokers[0]!, settings);
    const outcome = await connection.open().then(
      () => 'accepted',
      (error: Error) => `${isSetupError(error) ? 'final' : isRetriable(error) ? 'retried' : 'other'}: ${error.message}`,
    );
    connection.close();
    return outcome.replace(`The Kafka broker ${brokers} `, '');
  };
  return { state, logIn };
}

const PLAIN: KafkaSasl = { mechanism: 'plain', username: 'app', password: 'opaque-value' };

test('a refused login is final at first, and retried once it has worked, with the reason of the broker', async () => {
  const { state, logIn } = await brokerFor(PLAIN);
  state.refusal = 'Access denied for opaque-value';
  expect(await logIn()).toBe('final: refused the username or password (PLAIN): Access denied for ***.');
  state.refusal = undefined;
  expect(await logIn()).toBe('accepted');
  state.refusal = 'Internal error\nsee the log.';
  expect(await logIn()).toBe('retried: refused the username or password (PLAIN): Internal error\\nsee the log.');
});

test("MSK's limit on new connections is retried even at the first login", async () => {
  const { state, logIn } = await brokerFor({ mechanism: 'oauthbearer', token: 'opaque-token' });
  state.refusal = '[1f2e]: Too many connects';
  expect(await logIn()).toBe('retried: refused the token (OAUTHBEARER): [1f2e]: Too many connects.');
});

test('a refused OAuth token is retried too, once one has worked', async () => {
  const { state, logIn } = await brokerFor({ mechanism: 'oauthbearer', token: () => 'opaque-token' });
  expect(await logIn()).toBe('accepted');
  state.oauthStatus = 'invalid_token';
  expect(await logIn()).toBe('retried: refused the OAuth token (invalid_token).');
});
