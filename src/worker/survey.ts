import { decodeGroupPosition, type GroupPosition } from '../actors/position.js';
import type { Roll } from '../checkpoint/checkpointer.js';
import { ownersOf, type Report } from '../checkpoint/cut.js';
import { groupTask, sinkTask } from '../dispatcher/tasks.js';
import { decode } from '../encoding/codec.js';
import type { Link } from '../redis/link.js';
import { type JobRecord, pairsOf, parseRecord, type RawValues } from '../redis/record.js';
import { decodeSplitPosition, type SplitPosition } from '../streams/split-feed.js';
import type { SessionScope } from './scope.js';

/** How often the coordinator checks that Redis still has every key that the job wrote. */
const AUDIT_EVERY_MS = 1000;

const FIELDS = [
  'changes',
  'backlog',
  'output',
  'stage',
  'finishedBy',
  'slowest',
  'assignmentVersion',
  'checkpoint',
  'phase',
  'completed',
  'wanted',
  'checkpointed',
] as const;

/** The whole job as of one moment, as the coordinator sees it. */
export interface Survey extends Roll {
  record: Pick<JobRecord, (typeof FIELDS)[number]>;
  /** The sessions that can be given tasks. */
  available: string[];
  /** Each output log's cursor and last entry, and the cursor at which its sink was last closed. */
  outputs: Map<string, { cursor: number; end: number; closedAt: number }>;
  groups: GroupPosition[];
  splitAt(task: string): SplitPosition;
}

type RawSurvey = [
  RawValues,
  Buffer[],
  Buffer[],
  [number, number, Buffer | false][],
  Buffer[] | false,
  Buffer[],
  Buffer[],
];

export class Surveyor {
  private changes = -1;
  private auditedAt = 0;
  private positions = new Map<string, Buffer>();
  private groups: GroupPosition[] = [];
  private readonly splits = new Map<string, SplitPosition>();

  constructor(
    private readonly scope: SessionScope,
    private readonly link: Link,
  ) {}

  async take(): Promise<Survey> {
    const { session, plan } = this.scope;
    const audit = performance.now() - this.auditedAt > AUDIT_EVERY_MS;
    if (audit) this.auditedAt = performance.now();
    const sinks = [...plan.sinks.keys()].map((id) => sinkTask(id, 0));
    const args = [session, this.changes, audit, sinks, FIELDS];
    const [values, sessions, leaving, outputs, positions, leases, reports] = await this.link.run<RawSurvey>(
      'survey',
      args,
    );
    const record = parseRecord(FIELDS, values);
    this.changes = record.changes;
    if (positions) {
      this.positions = pairsOf(positions);
      this.groups = Array.from({ length: plan.keyGroups }, (_, group) =>
        decodeGroupPosition(this.positions.get(groupTask(group))),
      );
      this.splits.clear();
    }
    const live = new Set(sessions.map(String));
    const leavers = new Set(leaving.map(String));
    return {
      record,
      sessions: live,
      available: [...live].filter((id) => !leavers.has(id)).sort(),
      owners: ownersOf(leases),
      reports: new Map(Array.from(pairsOf(reports), ([id, report]) => [id, decode<Report>(report)])),
      outputs: new Map(
        outputs.map(([cursor, end, closedAt], at) => [
          sinks[at]!,
          { cursor, end, closedAt: closedAt ? Number(String(closedAt)) : -1 },
        ]),
      ),
      groups: this.groups,
      splitAt: (task) => {
        if (!this.splits.has(task)) this.splits.set(task, decodeSplitPosition(this.positions.get(task)));
        const position = this.splits.get(task)!;
        const unwatched = position.status === 'idle' ? !live.has(position.idleIn!) : !this.positions.has(task);
        return unwatched ? { ...position, status: 'unknown' } : position;
      },
    };
  }
}
