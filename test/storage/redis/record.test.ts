import { readdirSync, readFileSync } from 'node:fs';
import { actor, job } from 'keyloom';
import { describe, expect, test, vi } from 'vitest';
import { packForLua } from '../../../src/base/encoding/lua-pack.js';
import { InvariantError } from '../../../src/base/invariants.js';
import { encodeReleased } from '../../../src/checkpoint/cut.js';
import { Keys } from '../../../src/storage/redis/keys.js';
import { luaFile } from '../../../src/storage/redis/lua-files.js';
import { TUPLES } from '../../../src/storage/redis/protocol.js';
import { parseRecord } from '../../../src/storage/redis/record.js';
import { DEAD_LETTER_COUNT_PREFIX, RECORD_FIELDS } from '../../../src/storage/redis/record-machines.js';
import {
  RecordVerifier,
  VERIFIED_FIELDS,
  type VerifiedRecord,
  verify,
} from '../../../src/storage/redis/record-rules.js';
import { heldScripts } from '../../support/held-scripts.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const FOLDER = new URL('../../../src/storage/redis/', import.meta.url);

/** The arguments from `start` to the closing bracket of their call. */
function argumentsFrom(code: string, start: number): string[] {
  const found = [''];
  for (let at = start, depth = 0; depth > 0 || code[at] !== ')'; at++) {
    depth += Number('({'.includes(code[at]!)) - Number(')}'.includes(code[at]!));
    if (code[at] === ',' && depth === 0) found.push('');
    else found[found.length - 1] += code[at];
  }
  return found.map((each) => each.trim());
}

/** The expressions that Lua code uses as fields of the job record. A use of JOB that is not understood counts as one. */
function fieldsUsedIn(source: string): string[] {
  const code = source
    .replace(/--.*/g, '')
    .replace("local function job_number(field)\n  return tonumber(call('HGET', JOB, field))", '')
    .replaceAll('job_number(', "call('HGET', JOB, ");
  return [...code.matchAll(/(?:'(\w+)', )?\b(?:JOB|KEYS)\b(, )?/g)].flatMap(({ 0: use, 1: command, index }) => {
    if (command === 'EXISTS' || command === 'UNLINK' || command === 'HKEYS') return [];
    if (command === 'HGET' || command === 'HMGET' || command === 'HDEL') return argumentsFrom(code, index + use.length);
    if (command !== 'HSET' && command !== 'HINCRBY') return [use];
    return argumentsFrom(code, index + use.length).filter((_, at) => at % 2 === 0);
  });
}

/** The argument `fields` comes from TypeScript, where its type allows only fields that are written down. */
const KNOWN = new Set([
  ...Object.keys(RECORD_FIELDS).map((field) => `'${field}'`),
  `'${DEAD_LETTER_COUNT_PREFIX}' .. group`,
  'fields',
  'unpack(fields)',
]);
const unknownIn = (source: string) => fieldsUsedIn(source).filter((field) => !KNOWN.has(field));

describe('the fields of the job record', () => {
  test('include every one that Lua uses', () => {
    const sources = readdirSync(new URL('lua', FOLDER)).map((file) => luaFile(file.slice(0, -4)));
    expect(sources.flatMap(fieldsUsedIn)).toEqual(expect.arrayContaining(["'held'", "'token'", "'promised'"]));
    expect(sources.flatMap(unknownIn)).toEqual([]);
  });

  test.each([
    ["call('HSET', JOB, 'epoch', math.max(a, b), 'novel', 1)", "'novel'"],
    ["call('HMGET', JOB, 'epoch', 'novel')", "'novel'"],
    ["call('HINCRBY', JOB, 'novel', 1)", "'novel'"],
    ["return job_number('novel')", "'novel'"],
    ["call('HGET', JOB, name)", 'name'],
    ["call('HSETNX', JOB, 'novel', 1)", "'HSETNX', JOB, "],
    ['local key = JOB', 'JOB'],
  ])('do not cover %s', (source, unknown) => expect(unknownIn(source)).toEqual([unknown]));
});

type Fields = Partial<VerifiedRecord>;
const EMPTY = parseRecord(VERIFIED_FIELDS, []);
const RUNNING: VerifiedRecord = {
  ...EMPTY,
  ...{ status: 'running', generation: '20', token: 't', verified: '20', history: '10', version: 9 },
  ...{ coordinator: 'a', term: 2, step: 7, assignmentVersion: 3 },
  ...{ phase: 'idle', checkpoint: 4, epoch: 4, completed: 4, changes: 8, checkpointed: 6 },
};
const FENCED: Fields = { status: 'checking', coordinator: '', term: 0 };
const OTHER_SHARD: Fields = { shard: 1, coordinator: '', checkpoint: 0 };
const PREPARING: Fields = { phase: 'prepare', checkpoint: 5 };
const UPLOADING: Fields = { phase: 'upload', checkpoint: 5, epoch: 5, held: 5 };
const FINAL: Fields = { halt: 'frozen', savepoint: '{"id":"x","isFinal":true}' };
const STOPPED: Fields = { halt: 'stopped', stoppedWith: '{"id":"x"}' };
const cutOf = (checkpoint: number) =>
  packForLua(TUPLES.Cut.encode({ checkpoint, changes: 0, promised: 0, logs: [], positions: [], leases: [] }));
const releasedBy = (id: number) => encodeReleased({ id, logs: {}, positions: {} });

function ruleBrokenBy(after: Fields, before?: Fields): string | undefined {
  if (before) verify('key', { ...RUNNING, ...before });
  try {
    verify('key', { ...RUNNING, ...after }, before && { ...RUNNING, ...before });
  } catch (error) {
    if (!(error instanceof InvariantError)) throw error;
    return error.rule;
  }
}

const BREAKS: [rule: string, after: Fields, before?: Fields][] = [
  ['record-states', { status: 'paused' as never }],
  ['record-states', { phase: 'cut' as never }],
  ['record-states', { halt: 'halted' as never }],
  ['generation-fenced', { ...FENCED, coordinator: 'a' }],
  ['generation-fenced', { ...FENCED, status: 'restoring', term: 1 }],
  ['generation-fenced', { ...FENCED, ...PREPARING }],
  ['generation-fenced', { ...FENCED, held: 4 }],
  ['generation-verified', { verified: '10' }],
  ['generation-verified', { history: '' }],
  ['generation-verified', { history: '30' }],
  ['term-elected', { term: 0 }],
  ['term-elected', { shard: 1 }],
  ['checkpoint-numbers', { completed: 5 }],
  ['checkpoint-numbers', { epoch: 5 }],
  ['checkpoint-phase', { phase: 'prepare' }],
  ['checkpoint-phase', { ...OTHER_SHARD, ...PREPARING }],
  ['checkpoint-phase', { ...PREPARING, coordinator: '', term: 0 }],
  ['checkpoint-cut-first', { ...PREPARING, phase: 'upload' }],
  ['checkpoint-held', { held: 3 }],
  ['checkpoint-held', { ...UPLOADING, cut: cutOf(4) }],
  ['checkpoint-changes', { checkpointed: 9 }],
  ['checkpoint-released', { ...UPLOADING, released: releasedBy(5) }],
  ['savepoint-publishing', { ...UPLOADING, publishing: 5 }],
  ['stop-drain-final', { halt: 'draining', savepoint: '{"id":"x"}' }],
  ['stop-savepoint', { halt: 'stopped' }],
  ['stop-savepoint', { ...STOPPED, halt: 'frozen' }],
  ['stop-savepoint', { ...FINAL, ...STOPPED }],
  ['generation-order', { generation: '30', verified: '30' }, {}],
  ['generation-order', FENCED, {}],
  ['generation-order', {}, { status: 'damaged' }],
  ['record-counters-rise', { version: 8 }, {}],
  ['record-counters-rise', { assignmentVersion: 2 }, {}],
  ['record-counters-rise', {}, PREPARING],
  ['record-counters-rise', PREPARING, { ...PREPARING, epoch: 5 }],
  ['record-counters-rise', { completed: 3 }, {}],
  ['record-counters-rise', { changes: 7 }, {}],
  ['term-order', { term: 1 }, {}],
  ['term-order', { step: 6 }, {}],
  ['term-one-coordinator', { coordinator: 'b' }, {}],
  ['term-one-coordinator', {}, { coordinator: '' }],
  ['checkpoint-order', { ...UPLOADING, phase: 'prepare' }, UPLOADING],
  ['checkpoint-order', PREPARING, { checkpoint: 5 }],
  ['stop-order', {}, STOPPED],
  ['stop-order', { ...FINAL, halt: 'draining' }, FINAL],
  ['stop-stays-final', { halt: 'frozen' }, FINAL],
];

describe('verify()', () => {
  test.each(BREAKS)('catches a break of %s (%#)', (rule, after, before) =>
    expect(ruleBrokenBy(after, before)).toBe(rule),
  );

  test('has no rule that is not broken here', () => {
    const rules = readFileSync(new URL('record-rules.ts', FOLDER), 'utf8').matchAll(/\bcheck\(\s*'([\w-]+)'/g);
    expect(new Set(Array.from(rules, ([, rule]) => rule))).toEqual(new Set(BREAKS.map(([rule]) => rule)));
  });

  test.each<[string, Fields, Fields]>([
    ['a Redis that was wiped', EMPTY, {}],
    ['a new generation on older data', { ...FENCED, generation: '30', token: 'u', version: 1 }, UPLOADING],
    ['a restore of an older checkpoint', { epoch: 2, completed: 2, checkpoint: 2 }, { ...FENCED, status: 'restoring' }],
    ['a script that ended halfway', { status: 'damaged', completed: 9 }, {}],
    ['a new coordinator', { coordinator: 'b', term: 3, step: 0 }, {}],
    ['a coordinator that leaves', { coordinator: '' }, {}],
    ['reads that are a whole checkpoint apart', { ...UPLOADING, phase: 'prepare', checkpoint: 6, held: 0 }, UPLOADING],
    [
      'a cut by a relay, of a checkpoint that a failover has made the home shard forget',
      { ...UPLOADING, phase: 'idle' },
      { checkpoint: 5 },
    ],
    ['a checkpoint with its cut', { ...UPLOADING, cut: cutOf(5), released: releasedBy(4) }, PREPARING],
    ['a stop that is called off', {}, { halt: 'frozen', savepoint: '{"id":"x"}' }],
    ['a stop that ends', STOPPED, FINAL],
    ['a shard that is brought back into line', OTHER_SHARD, { ...OTHER_SHARD, halt: 'stopped' }],
  ])('accepts %s', (_, after, before) => expect(ruleBrokenBy(after, before)).toBeUndefined());

  test('compares a read only with one that was answered before it was sent', () => {
    const told: string[] = [];
    const verifier = new RecordVerifier(({ rule }) => told.push(rule));
    const [slow, fast] = [verifier.beginRead('key'), verifier.beginRead('key')];
    fast({ ...RUNNING, step: 9 });
    slow(RUNNING);
    verifier.beginRead('other')({ ...RUNNING, step: 0 });
    expect(() => verifier.beginRead('key')({ ...RUNNING, step: 0 })).toThrow(InvariantError);
    expect(told).toEqual(['term-order']);
  });
});

describe('a worker', () => {
  const idle = () =>
    job('idle', { actors: [actor('idler', { handlers: { rest() {} } })], keyGroups: 2, checkpoint: false });

  test.each([
    ['generation-verified', 'idle:0', 'verified', 1],
    ['record-counters-rise', 'idle:0', 'assignmentVersion', 0],
    ['checkpoint-held', 'idle:1', 'held', 77],
  ])('ends when it reads a record that breaks %s', async (rule, tag, field, value) => {
    const [s, { done }] = [await stage(), heldScripts()];
    const worker = await s.start(idle(), { shards: 2 });
    // By its first commit, the worker has read an assignment.
    await until(() => done.some(({ name }) => name === 'commit'), 'a commit');
    await s.redis.command('HSET', new Keys('idle', tag).job, field, value);
    await expect(worker.stopped).rejects.toMatchObject({ name: 'InvariantError', rule });
    expect(s.logged[0]).toContain(`"${rule}": the job record keyloom:{${tag}}:job`);
  });

  test('reads nothing for the rules unless it is verifying', async () => {
    vi.stubEnv('KEYLOOM_VERIFY', '');
    const [s, { done }] = [await stage(), heldScripts()];
    await s.start(idle());
    await until(() => done.some(({ name }) => name === 'survey'), 'a survey');
    expect(
      done.filter(({ name }) => name === 'survey' || name === 'inspect').flatMap(({ args }) => args.fields),
    ).not.toContain('token');
  });
});
