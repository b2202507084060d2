import { execFile } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { inspect, promisify } from 'node:util';
import { type KafkaConnectionOptions, type KafkaSasl, kafkaSink, kafkaSource } from 'keyloom/kafka';
import { expect, onTestFinished, test } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { startProxy } from '../../support/proxy.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { useKafka } from './support/brokers.js';
import { contextOf, failureOf, openWriter, readAll, SplitDriver, write } from './support/drive.js';

const PASSWORD = 'pässword-1';
const pem = { cert: '', key: '' };

const kafka = useKafka(async () => {
  const folder = scratch();
  const [cert, key, store] = ['cert', 'key', 'store'].map((name) => join(folder, `${name}.pem`)) as string[];
  await promisify(execFile)('openssl', [
    ...['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', '-subj', '/CN=alice'],
    ...['-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key!, '-out', cert!],
  ]);
  Object.assign(pem, { cert: await readFile(cert!, 'utf8'), key: await readFile(key!, 'utf8') });
  await writeFile(store!, pem.key + pem.cert);
  const modules = 'org.apache.kafka.common.security';
  return {
    listeners: { SECURE: 'SASL_SSL', MUTUAL: 'SSL', LOGIN: 'SASL_PLAINTEXT' },
    format: ['256', '512'].flatMap((bits) => ['--add-scram', `SCRAM-SHA-${bits}=[name=alice,password=scram-secret]`]),
    config: {
      ...{ 'ssl.keystore.type': 'PEM', 'ssl.keystore.location': store! },
      ...{ 'ssl.truststore.type': 'PEM', 'ssl.truststore.location': cert! },
      'listener.name.mutual.ssl.client.auth': 'required',
      'listener.name.secure.sasl.enabled.mechanisms': 'PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER',
      'listener.name.secure.plain.sasl.jaas.config': `${modules}.plain.PlainLoginModule required user_alice="p\\u00e4ssword-1" user_bob="b" user_carol="c";`,
      'listener.name.secure.scram-sha-256.sasl.jaas.config': `${modules}.scram.ScramLoginModule required;`,
      'listener.name.secure.scram-sha-512.sasl.jaas.config': `${modules}.scram.ScramLoginModule required;`,
      'listener.name.secure.oauthbearer.sasl.jaas.config': `${modules}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";`,
      'listener.name.secure.oauthbearer.connections.max.reauth.ms': 5000,
      'listener.name.login.sasl.enabled.mechanisms': 'SCRAM-SHA-512',
      'listener.name.login.scram-sha-512.sasl.jaas.config': `${modules}.scram.ScramLoginModule required;`,
      'authorizer.class.name': 'org.apache.kafka.metadata.authorizer.StandardAuthorizer',
      'super.users': 'User:ANONYMOUS;User:alice;User:CN=alice',
    },
  };
});

/** An unsigned token, which is what a broker takes when it has no validator of its own. */
function tokenFor(lifetimeSeconds: number): string {
  const now = Math.floor(Date.now() / 1000);
  const parts = [{ alg: 'none' }, { sub: 'alice', iat: now - 3600, exp: now + lifetimeSeconds }];
  return `${parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')}.`;
}

const at = (listener: string) => ({ brokers: kafka.nodes[0]!.address(listener) });
const secure = (sasl: KafkaSasl): KafkaConnectionOptions => ({ ...at('SECURE'), tls: { ca: pem.cert }, sasl });
const scram = (mechanism: 'scram-sha-256' | 'scram-sha-512' = 'scram-sha-512', password = 'scram-secret') =>
  ({ mechanism, username: 'alice', password }) as const;
const plain = (username: string, password: string) => secure({ mechanism: 'plain', username, password });

const GOOD: Record<string, () => KafkaConnectionOptions> = {
  'TLS with SCRAM-SHA-256': () => secure(scram('scram-sha-256')),
  'TLS with SCRAM-SHA-512': () => secure(scram()),
  'TLS with PLAIN': () => plain('alice', PASSWORD),
  'TLS with OAUTHBEARER': () =>
    secure({ mechanism: 'oauthbearer', token: async () => ({ value: tokenFor(600), extensions: { pool: 'p1' } }) }),
  'TLS with a client certificate': () => ({ ...at('MUTUAL'), tls: { ca: pem.cert, ...pem } }),
  'SCRAM without TLS': () => ({ ...at('LOGIN'), sasl: scram() }),
};

async function copyThrough(connection: KafkaConnectionOptions, from: string, to: string, context = contextOf()) {
  await kafka.java.send(from, [{ value: '"secret"' }]);
  const source = kafkaSource({ ...connection, topics: from, end: 'latest' });
  const driver = await (await SplitDriver.open(source, (await source.splits(context))[0]!, undefined, context)).take();
  await driver.reader.checkpointed!(driver.position);
  const sink = kafkaSink({ ...connection, topic: to });
  await sink.check!(context);
  await write(await openWriter(sink, context), [driver.records.map(({ value }) => value)]);
  expect(await kafka.java.readAtLeast(to, 1)).toMatchObject([{ value: '"secret"' }]);
  expect(context.warnings).toEqual([]);
}

test.for(Object.keys(GOOD))('reads and writes over %s', async (name) => {
  await copyThrough(GOOD[name]!(), await kafka.java.topic(), await kafka.java.topic());
});

const BAD: Record<string, [() => KafkaConnectionOptions, RegExp]> = {
  'a wrong SCRAM password': [() => secure(scram('scram-sha-512', 'wrong-secret')), /refused the username or password/],
  'a wrong PLAIN password': [() => plain('alice', 'wrong-secret'), /refused the username or password \(PLAIN\)/],
  'an expired token': [() => secure({ mechanism: 'oauthbearer', token: tokenFor(-600) }), /refused the OAuth token/],
  'a mechanism that is not offered': [() => ({ ...at('LOGIN'), sasl: scram('scram-sha-256') }), /not offer .*SHA-256/],
  'no login': [() => at('LOGIN'), /demands a login.*SCRAM-SHA-512/],
  'a login where none is used': [() => ({ ...at('PLAIN'), sasl: scram() }), /does not use SASL/],
  'no TLS': [() => ({ ...at('SECURE'), sasl: scram() }), /expects TLS/],
  'an unknown authority': [() => ({ ...secure(scram()), tls: true }), /certificate .* not trusted/],
  'a certificate for another name': [
    () => ({ ...secure(scram()), tls: { ca: pem.cert, servername: 'other.invalid' } }),
    /certificate .* not trusted/,
  ],
  'no client certificate': [() => ({ ...at('MUTUAL'), tls: { ca: pem.cert } }), /refused TLS/],
};

test.for(Object.keys(BAD))('%s is one clear error, without secrets', async (name) => {
  const [connection, message] = BAD[name]!;
  const errors = [
    await failureOf(kafkaSource({ ...connection(), topics: 'any' }).splits(contextOf())),
    await failureOf(kafkaSink({ ...connection(), topic: 'any' }).check?.(contextOf())),
  ];
  for (const error of errors) {
    expect(String(error)).toMatch(message);
    expect(error).toBeInstanceOf(SetupError);
    expect(inspect(error, { depth: 9 })).not.toMatch(/-secret|eyJ/);
  }
});

test('a connection lost during the login is not taken for a wrong password', async () => {
  const proxy = await startProxy({ port: Number(at('LOGIN').brokers.split(':')[1]) });
  onTestFinished(proxy.stop);
  const source = kafkaSource({ brokers: `127.0.0.1:${proxy.port}`, sasl: scram(), topics: await kafka.java.topic() });
  const [error] = await Promise.all([failureOf(source.splits(contextOf())), proxy.cutBeforeReply('n=alice')]);
  expect(String(error)).toMatch(/^KafkaError: Cannot reach/);
  expect(await source.splits(contextOf())).toHaveLength(1);
});

test('a token function that fails is waited for', async () => {
  const token = () => Promise.reject(new Error('The issuer is busy.'));
  const error = await failureOf(
    readAll(kafkaSource({ ...secure({ mechanism: 'oauthbearer', token }), topics: 'any' })),
  );
  expect(error).not.toBeInstanceOf(SetupError);
  expect(error.message).toMatch(/OAuth token failed: The issuer is busy/);
});

test('reading goes on with fresh tokens as sessions expire', async () => {
  const topic = await kafka.java.topic();
  let tokens = 0;
  const token = () => tokenFor(600 + tokens++);
  const source = kafkaSource({ ...secure({ mechanism: 'oauthbearer', token }), topics: topic });
  const driver = await SplitDriver.open(source, `${topic}:0`);
  await until(async () => (await driver.read()).caughtUp, 'the first poll');
  const before = tokens;
  while (tokens < before + 2) await driver.read();
  await kafka.java.send(topic, [{ value: '1' }]);
  expect((await driver.take(1)).records).toMatchObject([{ value: 1 }]);
});

test('the ACLs that the manual lists are enough', async () => {
  const [from, to] = [await kafka.java.topic(), await kafka.java.topic()];
  const grants = [
    ['topic', from, 'read'],
    ['topic', to, 'write'],
    ['topic', to, 'read'],
    ['group', 'keyloom', 'read'],
    ['transactional_id', 'keyloom', 'write'],
  ];
  for (const [type, prefix, operation] of grants)
    await kafka.java.call('allow', { user: 'bob', type, prefix, operation });
  await until(() => openWriter(kafkaSink({ ...plain('bob', 'b'), topic: to })), 'the ACLs to apply');
  await copyThrough(plain('bob', 'b'), from, to);
});

test("missing rights are clear errors, and only a warning for the source's group", async () => {
  const [topic, hidden] = [await kafka.java.topic(), await kafka.java.topic()];
  await kafka.java.call('allow', { user: 'carol', type: 'topic', prefix: topic, operation: 'read' });
  const carol = plain('carol', 'c');
  const context = contextOf();
  const driver = await until(
    () => SplitDriver.open(kafkaSource({ ...carol, topics: topic }), `${topic}:0`, undefined, context),
    'the ACL',
  );
  await driver.reader.checkpointed!({ offset: 0 });
  await driver.reader.checkpointed!({ offset: 0 });
  expect(context.warnings).toEqual([expect.stringMatching(/its lag is off.*GROUP_AUTHORIZATION_FAILED/)]);
  expect(String(await failureOf(kafkaSource({ ...carol, topics: hidden }).splits(context)))).toMatch(
    /^SetupError.*TOPIC_AUTHORIZATION_FAILED/,
  );
  expect(String(await failureOf(kafkaSink({ ...carol, topic }).open(context)))).toMatch(
    /^SetupError.*TRANSACTIONAL_ID_AUTHORIZATION_FAILED/,
  );
});
