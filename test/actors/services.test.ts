import { actor, type Job, job, type ServicesOf, start, typed, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, it } from 'vitest';
import { NO_SINK, NO_SOURCE } from './unopened.js';

interface Mailer {
  mail(to: string): number;
}

const user = actor('user', {
  state: { mails: value(0) },
  services: { mailer: typed<Mailer>() },
  retry: { attempts: 1 },
  handlers: {
    greet: (ctx) => ctx.services.mailer.mail(ctx.key),
    later: (ctx) => ctx.timers.set('remind', { after: '1h' }),
    fail() {
      throw new Error('no');
    },
  },
  onTimer: (ctx) => ctx.state.mails.set(ctx.services.mailer.mail('timer')),
  onFailure: (ctx) => ctx.state.mails.set(ctx.services.mailer.mail('on failure')),
});
const mailer: Mailer = { mail: (to) => to.length };

describe('services', () => {
  it('reach handlers, onTimer and onFailure, also after a restart', async () => {
    const test = testJob(user, { services: { mailer } });
    expect(await test.call(user, 'ann').greet()).toBe(3);
    await test.send(user, 'a').later();
    await test.restart();
    await test.advanceTime('1h');
    await test.send(user, 'b').fail();
    expect([await test.state(user, 'a'), await test.state(user, 'b')]).toEqual([{ mails: 5 }, { mails: 10 }]);
  });

  it('reach process steps, and a missing one is named with its step', async () => {
    const app = job('shop', { actors: [user] });
    app
      .source<string, never>('in', NO_SOURCE)
      .mapAsync('exclaim', async (word, { services }) => word + services.mark, { services: { mark: typed<string>() } })
      .keyBy((word) => word)
      .process('scale', {
        services: { factor: typed<number>() },
        onRecord: (ctx, word) => ctx.emit(word.length * ctx.services.factor),
      })
      .sink('out', NO_SINK);
    expect(() => testJob(app, { services: { mailer, mark: '!', factr: 2 } })).toThrow(
      "The service 'factor', which the step 'scale' needs, is missing from the services given to testJob(), which are 'mailer', 'mark', 'factr'.",
    );
    const test = testJob(app, { services: { mailer, mark: '!', factor: 2 } });
    await test.push('in', ['abc']);
    expect(test.output('out')).toEqual([8]);
  });

  it('are required by the compiler and at the start', async () => {
    const plain = actor('plain', { handlers: { nothing() {} } });
    const timed = actor('timed', { services: { clock: typed<() => number>() }, handlers: { nothing() {} } });
    const app = job('shop', { actors: [plain, user, timed], services: { region: typed<string>() } });
    const services: ServicesOf<typeof app> = { mailer, clock: Date.now, region: 'eu' };
    testJob(app, { services });
    testJob(app as Job, { services });
    // @ts-expect-error
    await expect(start(app)).rejects.toThrow(/'region', which the job 'shop' needs, .* given to start\(\)\.$/);
    // @ts-expect-error
    expect(() => testJob(app, { services: { mailer, region: 'eu' } })).toThrow("which the actor 'timed' needs");
    // @ts-expect-error
    testJob(user, { services: { mailer: { mail: () => 'text' } } });
    // @ts-expect-error
    expect(() => testJob(user, { services: Promise.resolve({ mailer }) })).toThrow('must be an object');
    await expect(testJob(plain).upgrade(job('test', { actors: [plain, user], keyGroups: 4 }))).rejects.toThrow(
      "'mailer'",
    );
  });

  it('are refused where only their types belong, and explained when undeclared', async () => {
    expect(() => job('shop', { services: { mailer } as never })).toThrow('must declare names and types');
    expect(() => actor('a', { services: typed<{ mailer: Mailer }>() as never, handlers: {} })).toThrow(
      'names and types',
    );
    const lax = actor('lax', { retry: { attempts: 1 }, handlers: { read: (ctx) => Object(ctx.services).db } });
    await expect(testJob(lax).call(lax, 'a').read()).rejects.toThrow('there are none: declare it');
  });
});
