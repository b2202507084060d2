import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { Address, type RedisAddress } from '../../../src/storage/redis/address.js';

const accessOf = (text: RedisAddress) => {
  const address = new Address(text);
  return address.hosts.map((host) => address.optionsFor(host));
};

test('an address gives hosts, a login and a database', () => {
  expect(accessOf('redis://cache')).toEqual([{ host: 'cache', port: 6379, username: '', password: '', db: 0 }]);
  expect(accessOf('redis://app:p%2Fa:s+s@w@a.example:7000,[::1]:7001/3')).toEqual([
    { host: 'a.example', port: 7000, username: 'app', password: 'p/a:s+s@w', db: 3 },
    { host: '::1', port: 7001, username: 'app', password: 'p/a:s+s@w', db: 3 },
  ]);
});

test('Sentinels have their own default port and login, and no database', () => {
  const address = new Address(
    'redis+sentinel://:data@a,b:5000/my%20master/2?sentinelUsername=w&sentinelPassword=a+b==',
  );
  expect(address.masterName).toBe('my master');
  expect(address.hosts.map((host) => address.optionsForSentinel(host))).toEqual([
    { host: 'a', port: 26_379, username: 'w', password: 'a+b==', db: 0 },
    { host: 'b', port: 5000, username: 'w', password: 'a+b==', db: 0 },
  ]);
  expect(address.optionsFor({ host: 'm', port: 1 })).toMatchObject({ username: '', password: 'data', db: 2 });
  expect(address.shown).toBe('redis+sentinel://a,b:5000/my%20master/2');
});

test('TLS names the host to the server, unless that is an IP address or another name is given', () => {
  const namesOf = (text: RedisAddress) => accessOf(text).map(({ tls }) => tls!.servername);
  expect(namesOf('rediss://a.example,127.0.0.1')).toEqual(['a.example', undefined]);
  expect(namesOf('rediss://a.example,127.0.0.1?servername=b')).toEqual(['b', 'b']);
  expect(namesOf({ url: 'rediss://a?servername=b', tls: { servername: 'c' } })).toEqual(['c']);
});

test.for<[unknown, string]>([
  ['host:6379', "give one such as 'redis://127.0.0.1:6379'"],
  ['http://:secret@host', 'give one such as'],
  ['redis://', 'give one such as'],
  [{ host: 'a', password: 'secret' }, 'not text'],
  [{ url: 'redis://a', password: 'secret' }, "has no option 'password'"],
  ['redis://:secret@a:70000', 'write each host as name:port'],
  ['redis://a,,b', 'write each host as name:port'],
  ['redis://:100%secret@a', 'write a percent sign as %25'],
  ['redis://:se#secret@a', 'as %2F, %3F and %23'],
  ['redis://app:12/secret@a', 'as %2F, %3F and %23'],
  ['redis://app:secret?x=secret@a', 'as %2F, %3F and %23'],
  ['redis://a/first', 'only the number of a database may follow'],
  ['redis+sentinel://a,b', "end it with the master's name"],
  ['redis+sentinel://a/m?password=secret', 'its only parameters are sentinelUsername, sentinelPassword'],
  ['redis+sentinel://a/m?sentinelPassword=secret@secret', 'as %40'],
  ['redis://a?secret', 'its only parameters are usernameFile, passwordFile'],
  ['redis://:secret@a?passwordFile=token', 'give the password in one way only'],
  ['redis://app@a?usernameFile=user', 'give the user in one way only'],
  [{ url: 'redis://a', credentials: 'secret' }, 'credentials must be a function'],
  [{ url: 'redis://a', sentinelCredentials: () => 'secret' }, 'need an address with +sentinel'],
  ['redis://a?ca=ca.pem', 'need an address that starts with rediss'],
  [{ url: 'redis://a', tls: { key: 'secret' } }, 'need an address that starts with rediss'],
  [{ url: 'rediss://a', tls: 'secret' }, 'must be an object'],
  [{ url: 'rediss://a', tls: { rejectUnauthorized: false } }, "has no option 'rejectUnauthorized'"],
  ['rediss://a?ca=/no/such/secret', 'The ca file for Redis at rediss://a cannot be read (ENOENT)'],
  [{ url: 'rediss://a', tls: { ca: 'ca.pem' } }, 'ca holds no PEM text'],
  [{ url: 'rediss://a', tls: { key: 'secret' } }, 'give both cert and key'],
  [{ url: 'rediss://a', tls: { cert: 'secret', key: 'secret' } }, 'cannot be used'],
])('%j is refused with advice, and without its secret', ([given, advice]) => {
  let error: unknown;
  try {
    new Address(given as RedisAddress).checkCertificates();
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toBeInstanceOf(SetupError);
  expect((error as Error).message).toContain(advice);
  expect(inspect(error)).not.toContain('secret');
});
