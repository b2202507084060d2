import { readdirSync, readFileSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { actor, job, list, type Source } from 'keyloom';
import { expect, test } from 'vitest';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const diary = actor('diary', {
  state: { lines: list<string>() },
  handlers: {
    add(ctx, line: string) {
      ctx.state.lines.add(line);
      if (line.startsWith('out')) ctx.emit(line);
    },
  },
});

/** A job with two checkpoints: the older holds 'out 1', and the newer also what `second` does. */
async function twoCheckpoints(
  second: { line?: string; durable?: string },
  source: Partial<Source<string, number>> = {},
) {
  const s = await stage();
  const [input, out] = [['out 1'], arraySink<unknown>()];
  const app = job('diary', { actors: [diary], keyGroups: 2, checkpoint: { every: '1h' } });
  app
    .source('in', { ...arraySource({ lines: input }, { bounded: false }), ...source })
    .keyBy(() => 'k')
    .sendTo(diary, 'add');
  app.outputOf(diary).sink('out', out);
  let worker = await s.start(app);
  const client = await s.connect(app);
  const lines = async () => (await client.state(diary, 'k')).lines;
  await until(async () => (await lines()).length === 1, 'the first line');
  await worker.stop();
  worker = await s.start(app);
  if (second.line) input.push(second.line);
  if (second.durable) await client.call(diary, 'k', { durable: true }).add(second.durable);
  await until(async () => (await lines()).length === 2, 'the second line');
  await worker.stop();

  const folder = join(s.checkpoints, 'diary');
  const manifests = readdirSync(join(folder, 'checkpoints')).filter((name) => name.endsWith('.json'));
  const manifest = join(folder, 'checkpoints', manifests.sort().at(-1)!);
  const object = join(folder, 'data', JSON.parse(readFileSync(manifest, 'utf8')).checkpoint.objects.at(-1).name);
  return { s, app, input, out, client, lines, manifest, object, redis: s.redis.client() };
}

test('a damaged checkpoint that released nothing is passed over, and the log says for which', async () => {
  const { s, app, input, out, lines, object, redis } = await twoCheckpoints({ line: 'quiet' });
  truncateSync(object, 3);
  await redis.flushall();
  input.push('out 2');
  const worker = await s.start(app);
  expect(s.logged.join('\n')).toMatch(
    /has 3 bytes instead of \d+\. Going back from checkpoint 2 to checkpoint 1 of .*, which repeats no output/,
  );
  await until(async () => (await lines()).length === 3, 'the replay');
  await worker.stop();
  expect([await lines(), out.records]).toEqual([
    ['out 1', 'quiet', 'out 2'],
    ['out 1', 'out 2'],
  ]);
});

test('one that released output stops the start with Redis untouched, unless the older one is accepted', async () => {
  const { s, app, input, out, client, lines, object, redis } = await twoCheckpoints({ line: 'out 2' });
  rmSync(object);
  await redis.del('keyloom:{diary:0}:cursors');
  await redis.hset('keyloom:{diary:0}:job', 'status', 'damaged');
  const [table] = await redis.keys('*:state');
  const before = await redis.hgetallBuffer(table!);
  await expect(s.start(app)).rejects.toThrow(
    /is missing\. Going back from checkpoint 2 to checkpoint 1 of .* could repeat delivered output: .*--accept-older-checkpoint/,
  );
  expect(await redis.hgetallBuffer(table!)).toEqual(before);
  // The recovery has given up its lease, so nobody takes it for one that is still going on.
  expect((await client.status()).state).toBe('damaged');

  input.push('out 3');
  const worker = await s.start(app, { acceptOlderCheckpoint: true });
  await until(async () => (await lines()).length === 3, 'the replay');
  await worker.stop();
  // What the older checkpoint itself released comes again too, since it cannot know whether that was delivered.
  expect(out.records).toEqual(['out 1', 'out 2', 'out 1', 'out 2', 'out 3']);
  // The next loss needs no flag, since a whole checkpoint is the newest again.
  await redis.flushall();
  await s.start(app);
  expect(await lines()).toEqual(['out 1', 'out 2', 'out 3']);
});

test('nor is one passed over that holds a durable message, or input that its source has discarded', async () => {
  for (const [second, source, harm] of [
    [{ durable: 'promised' }, {}, 'could lose messages that were acknowledged as durable'],
    [{ line: 'quiet' }, { discardsInput: true }, "could lose input that the source 'in' has discarded"],
  ] as const) {
    const { s, app, object, redis } = await twoCheckpoints(second, source);
    truncateSync(object, 3);
    await redis.flushall();
    await expect(s.start(app)).rejects.toThrow(harm);
  }
});

test('a manifest that is unreadable, or gone while Redis remembers it, may have released anything', async () => {
  const { s, app, manifest, redis } = await twoCheckpoints({ line: 'quiet' });
  await redis.hset('keyloom:{diary:0}:job', 'status', 'damaged');
  truncateSync(manifest, 20);
  await expect(s.start(app)).rejects.toThrow(/is not JSON\. Going back .* could repeat delivered output or lose/);
  rmSync(manifest);
  await expect(s.start(app)).rejects.toThrow('the manifest of checkpoint 2 is missing');
});
