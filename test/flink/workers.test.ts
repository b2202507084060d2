import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { metric } from '../support/metrics.js';
import { stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { Fleet } from '../support/workers.js';
import { difference, expectNone, paired } from './support/compare.js';
import { chosenFamilies } from './support/families.js';
import type { Answer } from './support/family.js';
import { recorded } from './support/fixture.js';
import { isReplayable } from './support/keyloom.js';
import { RESULTS, type Result, type SampleParams } from './support/sample-job.js';

/** Every eighth replayable case of each family, and at least six. */
const sample = (await chosenFamilies()).flatMap(([familyName, family]) => {
  const cases = family.cases();
  const replayable = paired(cases, recorded<Answer>(familyName, cases)).filter(([one]) => isReplayable(family, one));
  const stride = Math.min(8, Math.floor(replayable.length / 6)) || 1;
  return replayable.filter((_, at) => at % stride === 0).map(([one, flink]) => ({ familyName, family, one, flink }));
});

test(`${sample.length} cases give Flink's results through Redis, with two workers and a kill`, async () => {
  const { redis, checkpoints } = await stage();
  const gate = join(scratch(), 'gate');
  const readUpTo = (records: number): void => {
    writeFileSync(`${gate}.new`, String(records));
    renameSync(`${gate}.new`, gate);
  };
  const params: SampleParams = { names: {}, redis: redis.url, gate };
  for (const { familyName, one } of sample) params.names[familyName] = [...(params.names[familyName] ?? []), one.name];
  const job = new URL('./support/sample-job.ts', import.meta.url);
  const fleet = new Fleet({ job, params, redis: redis.url, checkpoints, lease: 2000 });
  const client = redis.client();
  const everyWorker = async (name: string) =>
    (await Promise.all(fleet.workers.map((worker) => metric(worker, name)))).every((figure) => figure > 0);

  await fleet.add(2);
  await until(() => everyWorker('keyloom_key_groups'), 'both workers to own key groups');
  readUpTo(6);
  await until(() => everyWorker('keyloom_messages_total'), 'both workers to take records');
  await until(() => client.xlen(RESULTS), 'the first results');
  const victim = fleet.workers[0]!;
  const taken = await metric(victim, 'keyloom_messages_total');
  readUpTo(10);
  await until(async () => (await metric(victim, 'keyloom_messages_total')) > taken, 'a worker to be under way');
  await fleet.replace(victim);
  expect(fleet.isFinished).toBe(false);
  readUpTo(Infinity);
  const summary = await fleet.finished;

  const results = (await client.xrange(RESULTS, '-', '+')).map(([, [, json]]): Result => JSON.parse(json!));
  await expectNone(
    sample.flatMap(({ family, one, flink }) => {
      const ours: Answer = {};
      for (const { output, time = null, value } of results.filter(({ name }) => name === one.name))
        ours[output] = [...(ours[output] ?? []), [0, time, value]];
      const report = difference(family, one, flink, ours, false);
      return report ? `${one.name}: ${report}` : [];
    }),
  );
  const lateRecords = results.filter(({ output }) => output.startsWith('late')).length;
  expect(summary).toMatchObject({ deadLetters: 0, lateRecords });
});
