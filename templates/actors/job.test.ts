import assert from 'node:assert/strict';
import { test } from 'node:test';
import { testJob } from 'keyloom/testing';
import app, { cart } from './job.js';

test('checking out orders what is in the cart, once', async () => {
  const run = testJob(app);
  await run.push('choices', [{ user: 'ann', item: 'teapot' }]);
  await run.call(cart, 'ann').add({ item: 'cups' });

  assert.deepEqual(await run.call(cart, 'ann').checkOut(), ['teapot', 'cups']);
  await assert.rejects(run.call(cart, 'ann').checkOut(), { code: 'empty' });
});

test('a cart is abandoned ten minutes after its last item', async () => {
  const run = testJob(app);
  await run.call(cart, 'bob').add({ item: 'kettle' });
  await run.advanceTime('9m');
  await run.call(cart, 'bob').add({ item: 'mug' });
  run.takeOutput('events');

  await run.advanceTime('9m');
  assert.deepEqual(run.takeOutput('events'), []);
  await run.advanceTime('1m');
  assert.deepEqual(run.takeOutput('events'), [{ user: 'bob', event: 'abandoned', items: ['kettle', 'mug'] }]);
});
