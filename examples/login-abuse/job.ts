import { consoleSink, distinctCount, fileSource, job, pattern, sliding } from 'keyloom';

export interface Login {
  time: string;
  user: string;
  ip: string;
  ok: boolean;
}

const app = job('login-abuse');

const logins = app.source('logins', fileSource<Login>(new URL('logins.jsonl', import.meta.url)), {
  eventTime: { of: (login) => login.time, outOfOrder: '10s' },
});

// One address tries many accounts. Five overlapping windows see the same burst, so only the first is reported.
const spraying = logins
  .filter((login) => !login.ok)
  .keyBy((login) => login.ip)
  .window(sliding('5m', '1m'))
  .aggregate(
    'accounts-per-ip',
    distinctCount((login) => login.user),
  )
  .filter((accounts) => accounts.value >= 4)
  .keyBy((accounts) => accounts.key)
  .deduplicate('reported-ips', { ttl: '1h' })
  .map(({ key, value }) => `spraying  ${key} failed on ${value} accounts within 5 minutes`);

// Someone guesses until a password fits. The owner's own logins, from elsewhere, do not hide that.
const guessing = pattern<Login>()
  .begin('failed', (login) => !login.ok)
  .times(3, { consecutive: true })
  .next('entered', (login) => login.ok)
  .within('5m');

const guessed = logins
  .keyBy((login) => `${login.ip} ${login.user}`)
  .match('guessing', guessing)
  .map(({ entered }) => `guessed   ${entered.ip} got in as ${entered.user} after 3 or more failures`);

spraying.union(guessed).sink('alerts', consoleSink({ format: String }));

export default app;
