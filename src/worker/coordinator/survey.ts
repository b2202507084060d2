import { isDeepStrictEqual } from 'node:util';
import { decode } from '../../base/encoding/codec.js';
import type { WorkerRoster } from '../../checkpoint/checkpointer.js';
import { ownersOf, type PhaseReport } from '../../checkpoint/cut.js';
import { inboxOf, parseTask } from '../../dispatcher/tasks.js';
import type { GroupPosition } from '../../engine/position.js';
import type { ScriptReply } from '../../storage/redis/protocol.js';
import { type JobRecord, pairsOf, readRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { SplitPosition } from '../../streams/split-position.js';
import { COMMON_FIELDS } from '../scope/polling.js';
import type { SessionScope } from '../scope/scope.js';
import { Positions } from './positions.js';

/** How often a survey checks that a sample of the keys that the job has written still exists in Redis. */
const AUDIT_EVERY_MS = 1000;

const FIELDS = [
  ...COMMON_FIELDS,
  'changes',
  'version',
  'full',
  'wanted',
  'checkpointed',
  'savepoint',
  'purgeWanted',
  'purged',
] as const;

type ShardRecord = Pick<JobRecord, (typeof FIELDS)[number]>;

/**
 * Committed positions of tasks whose messages have all reached their mailboxes, also across shards. A watermark that is
 * worked out from these positions cannot overtake a message.
 */
export interface DeliveredPositions {
  groups: GroupPosition[];
  splitAt(task: string): SplitPosition;
  /** Whether all mailboxes, relay logs and stashes were empty. */
  drained: boolean;
}

/** The split tasks that a survey is to look at. */
export interface SurveyRequest {
  /** The split tasks whose positions are needed. If absent, the survey reads every stored position. */
  splits?: string[];
  /** The split tasks that are about to retire. The survey reports which of them a session still holds. */
  retiring: string[];
}

/** The whole job as the coordinator reads it in one round. Each shard is read atomically, but at its own moment. */
export interface Survey extends WorkerRoster {
  /** The job record of the home shard. */
  record: ShardRecord;
  /** The job record of each shard, by shard number. */
  records: ShardRecord[];
  /** The live sessions that are not leaving, and so can be given tasks. */
  available: string[];
  /** Sessions that have ended in the home shard, and have yet to be evicted from another shard. */
  staleSessions: string[];
  /**
   * By sink task: its output log's cursor and last entry, and the cursor at which the sink was last closed (-1 if
   * never).
   */
  outputs: Map<string, { cursor: number; end: number; closedAt: number }>;
  splitAt(task: string): SplitPosition;
  positions: Positions;
  /** The tasks of the request's `retiring` that a session still holds. */
  held: Set<string>;
  /**
   * The newest delivered positions, from this survey or an earlier one. Undefined until all that was in the relay logs
   * at some survey of this term has arrived.
   */
  delivered: DeliveredPositions | undefined;
}

type ShardSurvey = ScriptReply<'survey'> & { record: ShardRecord };

/** The positions that one survey saw, with the last entry of each relay log at that time. */
interface SeenPositions extends Omit<DeliveredPositions, 'drained'> {
  relayEnds: { from: number; to: number; end: number }[];
}

/** Takes the surveys of one term. */
export class Surveyor {
  /**
   * Each shard's `changes` at the last survey. A shard with the same count leaves out its positions, and -1 forces a
   * read.
   */
  private changes: number[];
  private auditedAt = 0;
  private watched: SurveyRequest['splits'];
  private positions: Positions | undefined;
  /** An earlier survey's positions, which become `delivered` once their relay entries have arrived. */
  private undelivered: SeenPositions | undefined;
  private delivered: DeliveredPositions | undefined;

  constructor(
    private readonly scope: SessionScope,
    private readonly shards: Shards,
    private readonly term: number,
  ) {
    this.changes = shards.all.map(() => -1);
  }

  async take(inCheckpoint: boolean, request: SurveyRequest): Promise<Survey> {
    const { session, plan } = this.scope;
    const { map, all } = this.shards;
    const audit = performance.now() - this.auditedAt > AUDIT_EVERY_MS;
    if (audit) this.auditedAt = performance.now();
    const logs = map.split([...map.sinkTasks(plan.sinks.keys()), ...map.relayTasks()], (task) => map.ofTask(task));
    if (!isDeepStrictEqual(request.splits, this.watched)) this.changes.fill(-1);
    this.watched = request.splits;
    const watched = request.splits && this.withOtherTasks(request.splits);
    const retiring = map.split(request.retiring, (task) => map.ofTask(task));
    const ask = (shard: number): Promise<ShardSurvey> =>
      readRecord(all[shard]!, FIELDS, (fields) =>
        all[shard]!.run('survey', {
          session,
          term: this.term,
          knownChanges: this.changes[shard]!,
          withAudit: audit,
          inCheckpoint,
          logs: logs[shard]!,
          fields,
          watched: watched?.[shard],
          retiring: retiring[shard]!,
        }),
      );
    // Read the home shard last. A session joins the home shard first, so one that another shard knew earlier, and that
    // the home shard does not know now, must have ended.
    const others = await Promise.all(map.shards.slice(1).map(ask));
    const home = await ask(0);
    const answers = [home, ...others];

    const records = answers.map(({ record }) => record);
    this.changes = records.map(({ changes }) => changes);
    const positions = this.positionsIn(answers);
    const live = new Set(home.sessions);
    const leavers = new Set(home.leaving);
    const splitAt = (task: string): SplitPosition => positions.split(task, live);
    const outputs: Survey['outputs'] = new Map();
    const relayEnds: SeenPositions['relayEnds'] = [];
    for (const [shard, answer] of answers.entries()) {
      for (const [at, { cursor, last: end, position: closedAt }] of answer.logs.entries()) {
        const task = parseTask(logs[shard]![at]!);
        if (task.kind === 'relay') relayEnds.push({ ...task, end });
        else outputs.set(logs[shard]![at]!, { cursor, end, closedAt: closedAt ? Number(String(closedAt)) : -1 });
      }
    }
    this.followDeliveries({ groups: positions.groups, splitAt, relayEnds }, positions, records);
    return {
      record: records[0]!,
      records,
      sessions: live,
      available: [...live].filter((id) => !leavers.has(id)).sort(),
      staleSessions: [...new Set(others.flatMap(({ sessions }) => sessions))].filter((id) => !live.has(id)),
      owners: ownersOf(answers.flatMap(({ leases }) => leases)),
      reports: new Map(Array.from(pairsOf(home.reports), ([id, report]) => [id, decode<PhaseReport>(report)])),
      outputs,
      splitAt,
      positions,
      held: new Set(answers.flatMap(({ held }) => held)),
      delivered: this.delivered,
    };
  }

  /**
   * The positions to read, by shard: those of these splits, of all key groups, and of the inboxes that relays deliver
   * to.
   */
  private withOtherTasks(splits: string[]): string[][] {
    const { map } = this.shards;
    const tasks = map.split([...map.groupTasks(), ...splits], (task) => map.ofTask(task));
    return tasks.map((own, to) => [...own, ...map.shards.map((from) => inboxOf(from, to))]);
  }

  /** Reuses the last survey's positions for each shard that has not changed. */
  private positionsIn(answers: ShardSurvey[]): Positions {
    const known = this.positions;
    if (known && answers.every(({ positions }) => !positions)) return known;
    const byShard = answers.map(({ positions: fresh }, shard) => (fresh ? pairsOf(fresh) : known!.byShard[shard]!));
    this.positions = new Positions(this.shards.map, byShard);
    return this.positions;
  }

  /**
   * Updates `delivered`. Under load some relay log always has entries in flight, so the latest positions never qualify.
   * One survey's positions are therefore kept until a later survey shows that their relay entries have arrived.
   */
  private followDeliveries(latest: SeenPositions, positions: Positions, records: ShardRecord[]): void {
    const hasArrived = ({ relayEnds }: SeenPositions): boolean =>
      relayEnds.every(({ from, to, end }) => positions.received(from, to) >= end);
    if (hasArrived(latest)) {
      // Shards are read at different moments. If each has received exactly what the others have sent, no message can
      // have moved between two of the reads and been missed by both backlogs.
      const balanced = latest.relayEnds.every(({ from, to, end }) => positions.received(from, to) === end);
      this.delivered = { ...latest, drained: balanced && records.every(({ backlog }) => backlog === 0) };
      this.undelivered = undefined;
      return;
    }
    const arrived = this.undelivered && hasArrived(this.undelivered) ? this.undelivered : undefined;
    const best = arrived ?? this.delivered;
    this.delivered = best && { ...best, drained: false };
    if (arrived || !this.undelivered) this.undelivered = latest;
  }
}
