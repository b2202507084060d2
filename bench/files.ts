// Time and peak memory for a file, and for one ten times as large: read alone, and through a job that keeps state per key
// and copies every record to a file sink. Usage: npm run bench:files [-- RECORDS [FORMAT]]
import { execFile } from 'node:child_process';
import { createWriteStream } from 'node:fs';
import { mkdtemp, rm, stat } from 'node:fs/promises';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { createGzip } from 'node:zlib';
import { fileSink, fileSource, job, type Source, start } from 'keyloom';
import { startRedis } from '../test/support/redis.js';

interface Sale {
  customer: string;
  amount: number;
}

interface Measurement {
  seconds: number;
  peakMiB: number;
  total: number;
}

const KEYS = 10_000;
const sale = (n: number) => ({
  customer: `customer-${n % KEYS}`,
  amount: n % 100,
  at: new Date(1.7e12 + n * 1000).toISOString(),
  note: 'paid, with thanks',
});
const jsonLine = (n: number): string => `${JSON.stringify(sale(n))}\n`;

const FORMATS: Record<string, { head?: string; line(n: number): string; tail?: string }> = {
  jsonl: { line: jsonLine },
  'jsonl.gz': { line: jsonLine },
  json: { head: '[', line: (n) => (n === 0 ? '' : ',') + JSON.stringify(sale(n)), tail: ']' },
  csv: { head: 'customer,amount,at,note\n', line: (n) => `${Object.values(sale(n)).slice(0, 3)},"${sale(n).note}"\n` },
};

async function generate(path: string, format: string, records: number): Promise<number> {
  const { head = '', line, tail = '' } = FORMATS[format]!;
  let total = 0;
  function* pieces(): Generator<string> {
    yield head;
    for (let n = 0; n < records; ) {
      let text = '';
      for (const end = Math.min(n + 5000, records); n < end; n++) {
        text += line(n);
        total += n % 100;
      }
      yield text;
    }
    yield tail;
  }
  if (format.endsWith('.gz')) await pipeline(pieces, createGzip({ level: 1 }), createWriteStream(path));
  else await pipeline(pieces, createWriteStream(path));
  return total;
}

function salesIn(path: string): Source<Sale> {
  return path.endsWith('.csv')
    ? fileSource(path, { columns: { customer: 'text', amount: 'number', at: 'date' } })
    : fileSource<Sale>(path);
}

async function totalOf(source: Source<Sale>): Promise<number> {
  const { signal } = new AbortController();
  const context = { job: 'bench', id: 'sales', instance: 'bench', discovered: false, signal, log: console };
  let total = 0;
  for (const split of await source.splits(context)) {
    const reader = await source.open(split, undefined, context);
    for (let batch = await reader.read(); batch; batch = await reader.read()) {
      for (const { amount } of batch.records) total += amount;
    }
    await reader.close();
  }
  return total;
}

async function runJob(path: string, redis: string): Promise<void> {
  const app = job('files', { checkpoint: { every: '1s' } });
  const sales = app.source('sales', salesIn(path));
  sales.keyBy((each) => each.customer).deduplicate('customers');
  sales.sink('copy', fileSink(`${path}-out`));
  const log = { info() {}, warn: console.error, error: console.error };
  const worker = await start(app, { redis, checkpoints: `${path}-checkpoints`, log });
  await worker.finished;
  await worker.stop();
}

/** Runs in a process of its own, so that the peak is that of this one run. */
async function measure(path: string, redis: string | undefined): Promise<Measurement> {
  const began = performance.now();
  const read = redis ? await runJob(path, redis) : await totalOf(salesIn(path));
  const seconds = (performance.now() - began) / 1000;
  const peakMiB = process.resourceUsage().maxRSS / 1024;
  return { seconds, peakMiB, total: read ?? (await totalOf(fileSource(`${path}-out`))) };
}

async function measureApart(path: string, asJob: boolean): Promise<Measurement> {
  const redis = asJob ? await startRedis() : undefined;
  try {
    const script = [fileURLToPath(import.meta.url), '--measure', path, redis?.url ?? ''];
    const { stdout } = await promisify(execFile)(process.execPath, [...process.execArgv, ...script]);
    return JSON.parse(stdout);
  } finally {
    await redis?.stop();
  }
}

async function compare(records: number, formats: string[]): Promise<void> {
  console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}\n`);
  console.log('| format | run | records | file MB | seconds | records/s | peak MiB | time × | memory × |');
  console.log(`|${' --- |'.repeat(9)}`);
  for (const format of formats) {
    const small = new Map<string, Measurement>();
    for (const count of [records, 10 * records]) {
      const folder = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
      try {
        const path = join(folder, `sales.${format}`);
        const expected = await generate(path, format, count);
        const megabytes = ((await stat(path)).size / 1e6).toFixed(0);
        for (const run of ['read', 'job']) {
          const measured = await measureApart(path, run === 'job');
          const { seconds, peakMiB, total } = measured;
          if (total !== expected) throw new Error(`${format} (${run}) gave the total ${total}, not ${expected}.`);
          const base = small.get(run) ?? measured;
          small.set(run, base);
          const whole = [count, count / seconds, peakMiB].map((value) => Math.round(value).toLocaleString('en-US'));
          const ratios = [seconds / base.seconds, peakMiB / base.peakMiB].map((ratio) => ratio.toFixed(2));
          const cells = [format, run, whole[0], megabytes, seconds.toFixed(2), whole[1], whole[2], ...ratios];
          console.log(`| ${cells.join(' | ')} |`);
        }
      } finally {
        await rm(folder, { recursive: true, force: true });
      }
    }
  }
}

const [first = '500000', second, redis] = process.argv.slice(2);
const formats = Object.keys(FORMATS).filter((format) => format === (second ?? format));
if (first === '--measure') console.log(JSON.stringify(await measure(second!, redis || undefined)));
else if (/^[1-9]\d*$/.test(first) && formats.length > 0) await compare(Number(first), formats);
else throw new Error(`Give the smaller file's number of records, and optionally one of ${Object.keys(FORMATS)}.`);
