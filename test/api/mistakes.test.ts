import {
  actor,
  aggregating,
  connect,
  consoleSink,
  count,
  fileSource,
  job,
  list,
  map,
  reducing,
  start,
  TerminalError,
  tumbling,
  value,
} from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';

// `keyloom run` checks no types, so each of these reaches the product.
// biome-ignore lint/suspicious/noExplicitAny: the mistakes would not compile
type Unchecked = any;

const idle = actor('idle', { handlers: { wait() {} } });
const stream = (): Unchecked => job('j').source('in', fileSource('unused.jsonl'), { eventTime: 'ingestion' });

test.for<[string, () => unknown]>([
  [
    'takes several inputs after ctx, but a message has one: put them in an object.',
    () => actor('a', { handlers: { add: (_ctx: unknown, a: number, b: number) => a + b } } as Unchecked),
  ],
  ['window() needs a stream that is grouped by key: call keyBy() first.', () => stream().window(tumbling('1m'))],
  ['The id of a sink is missing: give it as text, before the other arguments.', () => stream().sink(consoleSink())],
  ['The id of a window is missing', () => stream().keyBy(String).window(tumbling('1m')).aggregate(count())],
  [
    "The job 'j' has no option 'redis': give it to start(), or to keyloom run as --redis.",
    () => job('j', { redis: '' } as Unchecked),
  ],
  ["How often they are taken is the job's option checkpoint.", () => job('j', { checkpoints: {} } as Unchecked)],
  ["not '10s'; its options are every, minPause", () => job('j', { checkpoint: '10s' as Unchecked })],
  ['list() needs an object of options, not [ 1 ]', () => list([1] as Unchecked)],
  ["options second: write value(undefined, { ttl: '1h' })", () => value({ ttl: '1h' })],
  ['or value({ version: 1 }, {}) if that is the initial value.', () => value({ version: 1 })],
  ['list() always starts empty', () => (list as Unchecked)(undefined, { ttl: '1h' })],
  ['list() always starts empty and takes no initial value', () => list(new Set([1]) as Unchecked)],
  ['map() always starts empty', () => map(new Map([['a', 1]]) as Unchecked)],
  ['reducing() always starts empty', () => (reducing as Unchecked)(Math.max, 0, { ttl: '1h' })],
  ['aggregating() always starts empty', () => (aggregating as Unchecked)(count(), undefined, { ttl: '1h' })],
  ["new TerminalError(message, { code: 'my-code' })", () => new TerminalError('No.', 'funds' as Unchecked)],
  ["not an actor: host it with job('name', { actors: [idle] }).", () => start(idle as Unchecked)],
  ['The Redis address is not text: give one such as', () => connect('j', { redis: { host: 'a' } as Unchecked })],
  [
    "The discoverEvery of the source 'in' is 'often'",
    () => job('j').source('in', { ...fileSource('a'), discoverEvery: 'often' }),
  ],
])('a mistake in a definition is told: %s', async ([message, mistake]) => {
  await expect(async () => mistake()).rejects.toThrow(message);
});

test.for<[string, (ctx: Unchecked) => unknown]>([
  ["The state 'cart' cannot be assigned to: call ctx.state.cart.set().", (ctx) => (ctx.state.cart = {})],
  ["The state 'log' cannot be assigned to: call ctx.state.log.add().", (ctx) => (ctx.state.log = [])],
  [
    "update() of the state 'cart' returned nothing",
    (ctx) => ctx.state.cart.update((cart: Unchecked) => void cart.items++),
  ],
  [
    "ctx.send() has no option 'after'; its options are delay, name, headers.",
    (ctx) => ctx.send(idle, 'k', { after: '1m' }).wait(),
  ],
  ["ctx.send() takes an actor made by actor(), not 'idle'.", (ctx) => ctx.send('idle', 'k').wait()],
])('a mistake in a handler is told at once, and loses nothing: %s', async ([message, mistake]) => {
  const shop = actor('shop', {
    state: { cart: value({ items: 0 }), log: list() },
    handlers: { fill: (ctx) => ctx.state.cart.set({ items: 3 }), mistake },
  });
  const run = testJob(job('j', { actors: [shop, idle] }));
  await run.call(shop, 'k').fill();
  await expect(run.call(shop, 'k').mistake()).rejects.toMatchObject({
    name: 'TerminalError',
    message: expect.stringContaining(message),
  });
  expect(await run.state(shop, 'k')).toEqual({ cart: { items: 3 }, log: [] });
});

test('a value without an initial one may be updated to undefined', async () => {
  const note = actor('note', {
    state: { text: value<string>() },
    handlers: { write: (ctx, text?: string) => ctx.state.text.update(() => text) },
  });
  const run = testJob(note);
  await run.call(note, 'k').write('a');
  await run.call(note, 'k').write();
  expect(await run.state(note, 'k')).toEqual({ text: undefined });
});

test('an initial value may have the names of options, beside other names or before options', async () => {
  const state = { record: value({ ttl: 60, host: '' }), head: value({ version: 1 }, {}), empty: value({}) };
  const zone = actor('zone', { state, handlers: {} });
  expect(await testJob(zone).state(zone, 'k')).toEqual({
    record: { ttl: 60, host: '' },
    head: { version: 1 },
    empty: {},
  });
});
