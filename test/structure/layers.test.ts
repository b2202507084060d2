import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { faultsIn, layersIn } from './rules.js';
import { readSources } from './sources.js';

const sources = readSources();
const layers = layersIn(readFileSync(new URL('../../docs/architecture.md', import.meta.url), 'utf8'));

test('the source keeps to the layers of docs/architecture.md', () => {
  expect(faultsIn(sources, layers)).toEqual([]);
});

test.each<[string, Record<string, string>, string]>([
  [
    'an import of a later layer',
    { 'state/new.ts': "import { Engine } from '../engine/engine.js';" },
    'state/new.ts imports engine/engine.ts, of a later layer',
  ],
  [
    'an import of its types alone, over several lines',
    { 'storage/new.ts': "import type {\n  Archive,\n} from '../checkpoint/archive.js';" },
    'storage/new.ts imports checkpoint/archive.ts, of a later layer',
  ],
  [
    'a dynamic import',
    { 'client/new.ts': "await import('../worker/start.js');" },
    'client/new.ts imports worker/start.ts, of a later layer',
  ],
  [
    'an export from a later layer of the worker',
    { 'worker/tasks/new.ts': "export * from '../coordinator/survey.js';" },
    'worker/tasks/new.ts imports worker/coordinator/survey.ts, of a later layer',
  ],
  ['an import from outside', { 'cli/new.ts': "import '../../bench/main.js';" }, 'which is not in src'],
  ['a folder that has no place', { 'utils/new.ts': '' }, 'utils/new.ts is in no layer'],
  [
    'a cycle of types',
    { 'http/a.ts': "import type { B } from './b.js';", 'http/b.ts': "import type { A } from './a.js';" },
    'these files import each other: http/a.ts, http/b.ts',
  ],
  [
    'a cycle of folders within a layer',
    { 'cli/a/1.ts': "import '../b/2.js';", 'cli/b/1.ts': "import '../a/2.js';", 'cli/a/2.ts': '', 'cli/b/2.ts': '' },
    'these folders import each other: cli/a, cli/b',
  ],
  [
    'I/O in the core',
    { 'actors/new.ts': "import { readFile } from 'node:fs/promises';" },
    'the core loads actors/new.ts, which uses node:fs/promises',
  ],
  [
    'I/O that the core brings in from an earlier layer',
    { 'streams/new.ts': "import { stderrLogger } from '../base/log/log.js';" },
    'the core loads base/log/log.ts, which uses process.',
  ],
  ["the machine's clock in the core", { 'timers/new.ts': 'const now = Date.now();' }, 'which uses Date.now'],
  [
    'a second place that knows the encoding',
    { 'client/new.ts': "import { pack } from 'msgpackr';" },
    'client/new.ts imports msgpackr, which only',
  ],
  [
    'a second place that knows kafkajs',
    { 'connectors/kafka/new.ts': "import Encoder from 'kafkajs/src/protocol/encoder.js';" },
    'connectors/kafka/new.ts imports kafkajs, which only',
  ],
  ['a key name in TypeScript', { 'client/new.ts': "const key = 'keyloom:{a:0}:job';" }, 'spells a Redis key'],
  ['a key name in Lua', { 'storage/redis/lua/new.lua': "call('DEL', SHARD .. 'x')" }, 'spells a Redis key'],
])('the check finds %s', (_, added, fault) => {
  const changed = new Map(sources);
  for (const [path, text] of Object.entries(added)) changed.set(path, `${text}\n${sources.get(path) ?? ''}`);
  expect(faultsIn(changed, layers)).toContainEqual(expect.stringContaining(fault));
});

test('the check finds a layer that is gone', () => {
  expect(faultsIn(sources, [...layers, 'gone'])).toContain('the layer gone has no file');
});
