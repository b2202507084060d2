/*
 * The rules of the job record's state machines (record-machines.ts), as assertions.
 *
 * Each rule is about one shard. A script is atomic and a replica applies it whole, so a rule about one read also holds
 * after a failover. Rules between two reads hold only within one generation on one Redis process: anything else may
 * have gone back in time. Little is known of a damaged shard, since the script that found the damage ended halfway.
 */
import { decode } from '../../base/encoding/codec.js';
import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import { InvariantError, invariant } from '../../base/invariants.js';
import { TUPLES } from './protocol.js';
import { CHECKPOINT, canReach, GENERATION, type JobRecord, STOP, TERM } from './record-machines.js';

/** The fields that the rules need. All are small. */
export const VERIFIED_FIELDS = [
  'status',
  'generation',
  'token',
  'verified',
  'history',
  'shard',
  'version',
  'coordinator',
  'term',
  'step',
  'assignmentVersion',
  'phase',
  'checkpoint',
  'epoch',
  'held',
  'completed',
  'changes',
  'checkpointed',
  'halt',
  'savepoint',
  'publishing',
  'stoppedWith',
] as const;

/** `cut` and `released` can be large, so they are checked only in the reads that need them anyway. */
export type VerifiedRecord = Pick<JobRecord, (typeof VERIFIED_FIELDS)[number]> &
  Partial<Pick<JobRecord, 'cut' | 'released'>>;

type Check = (rule: string, holds: boolean) => void;

/**
 * Throws an InvariantError if the record breaks a rule. `key` names the record in the error. `before` is a read of the
 * same record on the same Redis process, which was answered before this one was sent.
 */
export function verify(key: string, record: VerifiedRecord, before?: VerifiedRecord): void {
  verifyState(record, (rule, holds) => invariant(holds, rule, () => `the job record ${key} is ${show(record)}`));
  if (!before || before.token === '' || before.token !== record.token) return;
  verifyChange(before, record, (rule, holds) =>
    invariant(holds, rule, () => `the job record ${key} went from ${show(before)} to ${show(record)}`),
  );
}

function verifyState(record: VerifiedRecord, check: Check): void {
  const { status, generation, coordinator, term, phase, checkpoint, epoch, held, completed, halt, cut, released } =
    record;
  check(
    'record-states',
    Object.hasOwn(GENERATION.states, status) &&
      Object.hasOwn(CHECKPOINT.states, phase) &&
      Object.hasOwn(STOP.states, halt),
  );
  if (status === 'restoring' || status === 'checking')
    check('generation-fenced', coordinator === '' && term === 0 && phase === 'idle' && held === 0);
  if (status !== 'running') return;

  const isHome = record.shard === 0;
  const history = Number(record.history);
  check('generation-verified', record.verified === generation && history > 0 && history <= Number(generation));
  check('term-elected', coordinator === '' || (isHome && term > 0));
  check('checkpoint-numbers', completed <= epoch && (!isHome || epoch <= checkpoint));
  check('checkpoint-phase', phase === 'idle' || (isHome && term > 0 && completed < checkpoint));
  check('checkpoint-cut-first', phase !== 'upload' || held === checkpoint);
  check(
    'checkpoint-held',
    held === 0 || (held === epoch && (!cut || TUPLES.Cut.decode(unpackFromLua(cut)).checkpoint === held)),
  );
  check('checkpoint-changes', record.checkpointed <= record.changes);
  if (!isHome) return;
  check('checkpoint-released', !released || decode<{ id: number }>(released).id === completed);
  check('savepoint-publishing', record.publishing <= completed);
  check('stop-drain-final', halt !== 'draining' || finalRequestOf(record) !== undefined);
  check(
    'stop-savepoint',
    halt === 'stopped' ? record.stoppedWith !== '' && record.savepoint === '' : record.stoppedWith === '',
  );
}

const RISING = ['version', 'assignmentVersion', 'checkpoint', 'epoch', 'completed', 'changes'] as const;

/** Both reads have the same token. */
function verifyChange(before: VerifiedRecord, after: VerifiedRecord, check: Check): void {
  check(
    'generation-order',
    after.generation === before.generation && canReach(GENERATION, before.status, after.status),
  );
  if (before.status !== 'running' || after.status !== 'running') return;

  check(
    'record-counters-rise',
    RISING.every((field) => after[field] >= before[field]),
  );
  check('term-order', after.term > before.term || (after.term === before.term && after.step >= before.step));
  if (after.term === before.term) {
    const roleIn = ({ coordinator }: VerifiedRecord): 'vacant' | 'held' => (coordinator === '' ? 'vacant' : 'held');
    const isReplaced = roleIn(before) === roleIn(after) && after.coordinator !== before.coordinator;
    check('term-one-coordinator', !isReplaced && canReach(TERM, roleIn(before), roleIn(after)));
  }
  check('checkpoint-order', after.checkpoint > before.checkpoint || canReach(CHECKPOINT, before.phase, after.phase));
  // Another shard's copy of `halt` may jump, when a new coordinator brings it into line with the home shard.
  if (after.shard !== 0) return;
  const final = finalRequestOf(before);
  // A stop that is called off and asked for again can lead from any state to any other. A final stop only goes forward.
  const stages = Object.keys(STOP.states);
  const isForward = stages.indexOf(after.halt) >= stages.indexOf(before.halt);
  check('stop-order', canReach(STOP, before.halt, after.halt) && (final === undefined || isForward));
  check('stop-stays-final', final === undefined || after.halt === 'stopped' || finalRequestOf(after) === final);
}

/** The id of the request under way, if that is a stop which can no longer be called off. */
function finalRequestOf({ savepoint }: VerifiedRecord): string | undefined {
  const request: { id: string; isFinal?: boolean } | undefined = savepoint === '' ? undefined : JSON.parse(savepoint);
  return request?.isFinal ? request.id : undefined;
}

function show(record: VerifiedRecord): string {
  return JSON.stringify(record, [...VERIFIED_FIELDS]);
}

/** Verifies the reads of job records that are made over a set of links. Each record must stay on one Redis process. */
export class RecordVerifier {
  private readonly lastRead = new Map<string, VerifiedRecord>();

  /** `onViolation` is told of a broken rule before it is thrown, since many readers retry or ignore their errors. */
  constructor(private readonly onViolation: (error: InvariantError) => void) {}

  /**
   * To be called before a read is sent. Returns the check for its answer. Reads over different connections overtake
   * each other, so only a read that has been answered by now is known to be the earlier one.
   */
  beginRead(key: string): (record: VerifiedRecord) => void {
    const before = this.lastRead.get(key);
    return (record) => {
      this.lastRead.set(key, record);
      try {
        verify(key, record, before);
      } catch (error) {
        if (error instanceof InvariantError) this.onViolation(error);
        throw error;
      }
    };
  }
}
