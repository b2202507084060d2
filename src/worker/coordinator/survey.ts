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
import { STANDING_FIELDS } from '../scope/polling.js';
import type { SessionScope } from '../scope/scope.js';
import { Positions } from './positions.js';

/** How often the coordinator checks that Redis still has every key that the job wrote. */
const AUDIT_EVERY_MS = 1000;

const FIELDS = [...STANDING_FIELDS, 'changes', 'version', 'full', 'wanted', 'checkpointed', 'savepoint'] as const;

type ShardRecord = Pick<JobRecord, (typeof FIELDS)[number]>;

/** Positions whose messages have all reached their mailboxes, so that a tick worked out from them overtakes none. */
export interface Delivered {
  groups: GroupPosition[];
  splitAt(task: string): SplitPosition;
  /** Whether no message was waiting anywhere. */
  drained: boolean;
}

/** The split tasks that a survey is to look at. */
export interface Watch {
  /** Those whose positions it needs. Without this, it reads every stored position. */
  splits?: string[];
  /** Those of which it must know whether a session still holds them. */
  leaving: string[];
}

/** The whole job as the coordinator sees it. Each shard is seen as of one moment, but not all as of the same. */
export interface Survey extends WorkerRoster {
  /** That of the home shard. */
  record: ShardRecord;
  records: ShardRecord[];
  /** The sessions that can be given tasks. */
  available: string[];
  /** Sessions that have ended, but that a shard other than the home one still knows. */
  lingering: string[];
  /** Each output log's cursor and last entry, and the cursor at which its sink was last closed. */
  outputs: Map<string, { cursor: number; end: number; closedAt: number }>;
  splitAt(task: string): SplitPosition;
  positions: Positions;
  /** Those of the watch's `leaving` that a session holds. */
  held: Set<string>;
  /** Of this survey or an earlier one. There is none until the relay logs have been relayed once. */
  delivered: Delivered | undefined;
}

type ShardSurvey = ScriptReply<'survey'> & { record: ShardRecord };

/** What a survey saw, with the last entry of each relay log at the time. */
interface Sighting extends Omit<Delivered, 'drained'> {
  sent: { from: number; to: number; end: number }[];
}

export class Surveyor {
  private changes: number[];
  private auditedAt = 0;
  private watched: Watch['splits'];
  private positions: Positions | undefined;
  private awaited: Sighting | undefined;
  private delivered: Delivered | undefined;

  constructor(
    private readonly scope: SessionScope,
    private readonly shards: Shards,
    private readonly term: number,
  ) {
    this.changes = shards.all.map(() => -1);
  }

  async take(inCheckpoint: boolean, watch: Watch): Promise<Survey> {
    const { session, plan } = this.scope;
    const { map, all } = this.shards;
    const audit = performance.now() - this.auditedAt > AUDIT_EVERY_MS;
    if (audit) this.auditedAt = performance.now();
    const logs = map.split([...map.sinkTasks(plan.sinks.keys()), ...map.relayTasks()], (task) => map.ofTask(task));
    if (!isDeepStrictEqual(watch.splits, this.watched)) this.changes.fill(-1);
    this.watched = watch.splits;
    const watched = watch.splits && this.withOtherTasks(watch.splits);
    const leaving = map.split(watch.leaving, (task) => map.ofTask(task));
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
          retiring: leaving[shard]!,
        }),
      );
    // A session joins the home shard first, so one that only the others know, seen in this order, has ended.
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
    const sent: Sighting['sent'] = [];
    for (const [shard, answer] of answers.entries()) {
      for (const [at, { cursor, last: end, position: closedAt }] of answer.logs.entries()) {
        const task = parseTask(logs[shard]![at]!);
        if (task.kind === 'relay') sent.push({ ...task, end });
        else outputs.set(logs[shard]![at]!, { cursor, end, closedAt: closedAt ? Number(String(closedAt)) : -1 });
      }
    }
    this.followDeliveries({ groups: positions.groups, splitAt, sent }, positions, records);
    return {
      record: records[0]!,
      records,
      sessions: live,
      available: [...live].filter((id) => !leavers.has(id)).sort(),
      lingering: [...new Set(others.flatMap(({ sessions }) => sessions))].filter((id) => !live.has(id)),
      owners: ownersOf(answers.flatMap(({ leases }) => leases)),
      reports: new Map(Array.from(pairsOf(home.reports), ([id, report]) => [id, decode<PhaseReport>(report)])),
      outputs,
      splitAt,
      positions,
      held: new Set(answers.flatMap(({ held }) => held)),
      delivered: this.delivered,
    };
  }

  /** By shard: these splits, with the groups and inboxes, whose positions every survey needs. */
  private withOtherTasks(splits: string[]): string[][] {
    const { map } = this.shards;
    const tasks = map.split([...map.groupTasks(), ...splits], (task) => map.ofTask(task));
    return tasks.map((own, to) => [...own, ...map.shards.map((from) => inboxOf(from, to))]);
  }

  private positionsIn(answers: ShardSurvey[]): Positions {
    const known = this.positions;
    if (known && answers.every(({ positions }) => !positions)) return known;
    const byShard = answers.map(({ positions: fresh }, shard) => (fresh ? pairsOf(fresh) : known!.byShard[shard]!));
    this.positions = new Positions(this.shards.map, byShard);
    return this.positions;
  }

  /** Under load some relay log is never empty, so a sighting is kept until later surveys show it to be relayed. */
  private followDeliveries(latest: Sighting, positions: Positions, records: ShardRecord[]): void {
    const hasArrived = ({ sent }: Sighting): boolean =>
      sent.every(({ from, to, end }) => positions.received(from, to) >= end);
    if (hasArrived(latest)) {
      // With all numbers equal, no shard was seen before a message reached it while its sender was seen after.
      const balanced = latest.sent.every(({ from, to, end }) => positions.received(from, to) === end);
      this.delivered = { ...latest, drained: balanced && records.every(({ backlog }) => backlog === 0) };
      this.awaited = undefined;
      return;
    }
    const arrived = this.awaited && hasArrived(this.awaited) ? this.awaited : undefined;
    const best = arrived ?? this.delivered;
    this.delivered = best && { ...best, drained: false };
    if (arrived || !this.awaited) this.awaited = latest;
  }
}
