import { CACHE_EVENTS, type Coverage, ELECTIONS, SERVICE_EVENTS } from './coverage.js';
import type { Severity } from './faults/fault.js';
import { LAYOUTS, type LayoutName } from './layouts.js';
import { PHASES, type Phase } from './probe.js';
import type { WorkloadName } from './workload.js';

/** What a run did. */
export interface Outcome {
  workload: WorkloadName;
  seed: string;
  layout: LayoutName;
  shards: number;
  worst: Severity;
  seconds: number;
  /** Those that took effect. */
  faults: { kind: string; phase?: Phase | undefined }[];
  bookings: number;
  inventoryLines: number;
  durableRequests: number;
  coverage: Coverage;
  /** Why it failed, whether it was the checker that said so, and where the logs are. */
  failure?: { reason: string; isViolation: boolean; folder: string };
}

const number = (value: number): string => value.toLocaleString('en-US');

/** The counts of some runs in Markdown: the runs, the faults by kind and layout, those aimed at a phase, and the coverage. */
export function formatTotals(outcomes: Outcome[]): string {
  const faults = outcomes.flatMap(({ layout, faults }) => faults.map((fault) => ({ ...fault, layout })));
  type Counted = (typeof faults)[number];
  const count = (among: Counted[], test: (fault: Counted) => boolean): string => number(among.filter(test).length);
  const kindsOf = (among: Counted[]): string[] => [...new Set(among.map(({ kind }) => kind))].sort();
  const byLayout = (name: string, among: Counted[]): string[] => [
    name,
    ...LAYOUTS.map((each) => count(among, ({ layout }) => layout === each)),
    number(among.length),
  ];
  const aimed = faults.filter(({ phase }) => phase);
  return [
    table(
      [
        'workload',
        'seed',
        'layout',
        'worst',
        'shards',
        'faults',
        'seconds',
        'bookings',
        'inventory lines',
        'durable requests',
        'result',
      ],
      outcomes.map((run) => [
        run.workload,
        run.seed,
        run.layout,
        run.worst,
        ...[run.shards, run.faults.length, run.seconds, run.bookings, run.inventoryLines, run.durableRequests].map(
          number,
        ),
        run.failure ? 'failed' : 'exact',
      ]),
    ),
    table(
      ['fault', ...LAYOUTS, 'all'],
      [
        ...kindsOf(faults).map((name) =>
          byLayout(
            name,
            faults.filter(({ kind }) => kind === name),
          ),
        ),
        byLayout('All', faults),
      ],
    ),
    table(
      ['inside the phase', ...kindsOf(aimed)],
      PHASES.map((name) => [
        name,
        ...kindsOf(aimed).map((each) => count(aimed, ({ kind, phase }) => kind === each && phase === name)),
      ]),
    ),
    table(
      ['reached', ...LAYOUTS],
      [...SERVICE_EVENTS, ...CACHE_EVENTS, ...ELECTIONS].map((name) => [
        name,
        ...LAYOUTS.map((each) =>
          number(outcomes.reduce((sum, run) => sum + (run.layout === each ? (run.coverage[name] ?? 0) : 0), 0)),
        ),
      ]),
    ),
  ].join('\n\n');
}

function table(head: string[], rows: string[][]): string {
  const widths = head.map((_, at) => Math.max(3, ...[head, ...rows].map((row) => row[at]!.length)));
  const line = (row: string[]): string => `| ${row.map((cell, at) => cell.padEnd(widths[at]!)).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}
