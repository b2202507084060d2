// `npm run soak`
import { randomInt } from 'node:crypto';
import { appendFileSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { CACHE_MUTATIONS } from './cache/mutations.js';
import { buildCopy } from './copy.js';
import { SEVERITIES, type Severity } from './faults/fault.js';
import { LAYOUTS, type LayoutName } from './layouts.js';
import { MUTATIONS } from './mutations.js';
import type { RunOptions } from './run.js';
import { SERVICE_MUTATIONS } from './services/mutations.js';
import { formatTotals, type Outcome } from './totals.js';
import { WORKLOADS, type WorkloadName } from './workload.js';

const SAFEGUARDS = { ...MUTATIONS, ...SERVICE_MUTATIONS, ...CACHE_MUTATIONS };

const USAGE = `Usage: npm run soak -- [options]

  --seed TEXT      Replays a schedule. The default is a new seed.
  --workload NAME  ${WORKLOADS.join(', ')}. May be repeated; the default is both.
  --layout NAME    ${LAYOUTS.join(', ')}. May be repeated; the default is all.
  --faults N       For each workload and layout. The default is 100, and 0 only prints the totals of --record.
  --shards N       The default is 3.
  --only PATTERN   Only faults whose names match this regular expression.
  --worst KIND     ${SEVERITIES.join(', ')}. The worst faults to inject; the default is the last.
  --record FILE    Adds each run to this file, and prints the totals of all runs in it.
  --without NAME   ${Object.keys(SAFEGUARDS).join(', ')}. Takes that safeguard out, and succeeds if the checker objects.
  --verbose        Prints the log as it is written.`;

/** A mutant that gets through this many faults has not been caught. */
const FAULTS_FOR_A_MUTANT = 25;

function refuse(reason: string): never {
  console.error(`${reason}\n\n${USAGE}`);
  process.exit(2);
}

function readOptions() {
  const text = { type: 'string' } as const;
  const texts = { type: 'string', multiple: true } as const;
  const options = { seed: text, layout: texts, faults: text, shards: text, only: text, record: text, without: texts };
  try {
    const { values } = parseArgs({
      options: { ...options, workload: texts, worst: text, verbose: { type: 'boolean' } },
    });
    return { ...values, only: values.only === undefined ? undefined : new RegExp(values.only) };
  } catch (error) {
    return refuse((error as Error).message);
  }
}

function wholeNumber(name: string, text: string, least: number): number {
  return /^\d+$/.test(text) && Number(text) >= least ? Number(text) : refuse(`--${name} takes a number from ${least}.`);
}

const options = readOptions();
const { seed = String(randomInt(1_000_000)), only, record, without = [] } = options;
const workloads = (options.workload ?? WORKLOADS) as readonly WorkloadName[];
const layouts = (options.layout ?? LAYOUTS) as readonly LayoutName[];
const faults = wholeNumber('faults', options.faults ?? '100', 0);
const shards = wholeNumber('shards', options.shards ?? '3', 1);
const worst = (options.worst ?? 'data-loss') as Severity;
const echo = options.verbose ? console.error : undefined;
if (!SEVERITIES.includes(worst)) refuse(`There is no kind of fault '${worst}'.`);
for (const name of workloads) if (!WORKLOADS.includes(name)) refuse(`There is no workload '${name}'.`);
for (const name of layouts) if (!LAYOUTS.includes(name)) refuse(`There is no layout '${name}'.`);
for (const name of without) if (!Object.hasOwn(SAFEGUARDS, name)) refuse(`There is no safeguard '${name}'.`);

async function runIn(copy: string, run: RunOptions): Promise<Outcome> {
  const { Run }: typeof import('./run.js') = await import(copy);
  return new Run(run).outcome();
}

async function soak(): Promise<boolean> {
  const outcomes: Outcome[] = [];
  for (const workload of faults > 0 ? workloads : []) {
    const copy = await buildCopy(workload);
    for (const layout of layouts) {
      const outcome = await runIn(copy, { workload, seed, layout, shards, faults, only, worst, verify: true, echo });
      const { failure, seconds } = outcome;
      outcomes.push(outcome);
      if (record) appendFileSync(record, `${JSON.stringify(outcome)}\n`);
      const verdict = failure ? `FAILED, because ${failure.reason}\nThe log is in ${failure.folder}` : 'exact';
      console.error(
        `${workload} on ${layout}, seed ${seed}, ${outcome.faults.length} faults in ${seconds} s: ${verdict}`,
      );
    }
  }
  const lines = record && existsSync(record) ? readFileSync(record, 'utf8').split('\n').slice(0, -1) : undefined;
  console.log(formatTotals(lines?.map((line) => JSON.parse(line)) ?? outcomes));
  return outcomes.every(({ failure }) => !failure);
}

/**
 * Only wrong results count: a mutant that merely stalls or crashes says nothing about the checker. The workers do not
 * verify their invariants, which could stop a mutant before the checker sees its results.
 */
async function catchMutants(): Promise<boolean> {
  let allCaught = true;
  for (const name of without) {
    const mutation = SAFEGUARDS[name]!;
    const workload: WorkloadName = name in CACHE_MUTATIONS ? 'cache' : 'bank';
    const run = { ...mutation, workload, seed, layout: layouts[0]!, faults: FAULTS_FOR_A_MUTANT, verify: false, echo };
    const { failure, faults } = await runIn(await buildCopy(workload, mutation), run);
    const verdict = failure?.isViolation ? 'caught' : 'NOT CAUGHT';
    console.log(
      `Without ${name}: ${verdict} after ${faults.length} faults; ${failure?.reason ?? 'the results are exact'}`,
    );
    if (failure?.isViolation) rmSync(failure.folder, { recursive: true });
    else allCaught = false;
    if (failure && !failure.isViolation) console.error(`The log is in ${failure.folder}`);
  }
  return allCaught;
}

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));
process.env.AWS_EC2_METADATA_DISABLED = 'true';
console.error(`Seed ${seed}`);
// A run that has failed may leave a fault waiting.
process.exit((await (without.length > 0 ? catchMutants() : soak())) ? 0 : 1);
