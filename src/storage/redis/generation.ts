import { within } from '../../base/async/signal.js';
import { randomId } from '../../base/random-id.js';
import { Fenced, type Link } from './link.js';
import type { ScriptArgs, ScriptReply } from './protocol.js';
import { flatFields, type JobRecord } from './record.js';

/** A recovery that has not renewed its lease for this long is started again by another worker. */
export const RECOVERY_LEASE_MS = 3000;
/** Bounds the wait to release a failed recovery's lease, since the failure may be that Redis is unreachable. */
const GIVE_UP_TIMEOUT_MS = 500;

type RestoreArgs = ScriptArgs<'restore'>;
type Takes<Action extends RestoreArgs['action'], Names extends keyof RestoreArgs> = { action: Action } & {
  [Name in Names]: NonNullable<RestoreArgs[Name]>;
};

/** The numbered actions of `restore.lua`, each with the arguments that it takes. */
type RecoveryStep =
  | Takes<'clear' | 'drop', 'keys'>
  | Takes<'logs', 'logs' | 'positions'>
  | Takes<'data', 'groups' | 'frames'>
  | Takes<'forget', 'tasks' | 'outputBytes'>
  | (Takes<'amend', 'fields'> & Pick<RestoreArgs, 'versions'>)
  | Takes<'finish', 'fields' | 'backlogBytes'>;

/**
 * A new generation while this worker sets it up, in a recovery, an upgrade or a reset. Every step carries its token, so
 * Redis refuses the step once another worker has begun a later generation.
 */
export class Generation {
  private step = 0;
  private readonly renewTimer: NodeJS.Timeout;

  private constructor(
    readonly id: string,
    private readonly home: Link,
    private readonly token: string,
  ) {
    const renew = (): void => void this.confirm().catch(() => {});
    this.renewTimer = setInterval(renew, RECOVERY_LEASE_MS / 6);
  }

  /**
   * Starts a generation in the home shard, which fences all older writers there. Throws `Fenced` unless the shard is
   * still in the generation `seen`. The new number is higher than `seen` and `above`. `unlessRunning` is for taking
   * over a recovery that seemed to have stopped, but may have finished since.
   */
  static async begin(
    home: Link,
    seen: string,
    above: number,
    fields: Partial<JobRecord>,
    unlessRunning = false,
  ): Promise<Generation> {
    const token = randomId(8);
    const atLeast = Math.max(above, Number(seen)) + 1;
    const { generation } = await start(home, { seen, atLeast, token, unlessRunning }, fields);
    return new Generation(generation, home, token);
  }

  /** Starts this generation in other shards too. */
  async extendTo(links: readonly Link[], status: 'checking' | 'restoring'): Promise<void> {
    // The home shard may have turned out to be on a replaced master, whose generation must not fence the others.
    if (links.length > 0) await this.confirm();
    const answers = await Promise.all(
      links.map((link) =>
        start(link, { atLeast: Number(this.id), token: this.token, unlessRunning: false }, { status }),
      ),
    );
    const ahead = answers.filter(({ isTaken }) => !isTaken).map(({ generation }) => Number(generation));
    if (ahead.length === 0) return;
    // A shard is ahead. If another worker has taken over, the next call is refused. Otherwise the home shard has lost
    // its record and has a slower clock: raise its generation, so that the next recovery starts above all shards.
    const atLeast = Math.max(...ahead) + 1;
    await start(this.home, { seen: this.id, atLeast, token: randomId(8), unlessRunning: false }, { restoredAt: 0 });
    throw new Fenced('a shard is in a newer generation');
  }

  /** Renews the recovery's lease. Throws `Fenced` if another worker has taken the recovery over. */
  async confirm(): Promise<void> {
    await this.home.run('restore', { token: this.token, step: 0, action: 'hold' });
  }

  /** Runs one step in a shard. Steps in one shard must not overlap, since Redis ignores one that has been overtaken. */
  async run(link: Link, step: RecoveryStep): Promise<void> {
    await link.run('restore', { token: this.token, step: ++this.step, ...step });
  }

  /**
   * Sets every shard to `running`. The home shard goes last, since workers read its status to decide whether to join.
   */
  async finish(
    links: readonly Link[],
    of: (shard: number) => { fields: Partial<JobRecord>; backlog?: number },
  ): Promise<void> {
    const finish = (shard: number): Promise<void> => {
      const { fields, backlog = 0 } = of(shard);
      return this.run(links[shard]!, {
        action: 'finish',
        fields: flatFields({ ...fields, verified: this.id, status: 'running' }),
        backlogBytes: backlog,
      });
    };
    await Promise.all([...links.keys()].slice(1).map(finish));
    await finish(0);
  }

  /** Runs `work`, then `close`. If `work` fails, the lease is released, so that the next recovery can start at once. */
  async runThenClose<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work().finally(() => this.close());
    } catch (error) {
      // A fenced worker retries at once, so in that case the lease is kept, to slow its retries down.
      if (!(error instanceof Fenced))
        await within(GIVE_UP_TIMEOUT_MS, this.home.run('restore', { token: this.token, step: 0, action: 'give-up' }));
      throw error;
    }
  }

  /** Stops renewing the recovery's lease. */
  close(): void {
    clearInterval(this.renewTimer);
  }
}

function start(
  link: Link,
  args: Omit<ScriptArgs<'new-generation'>, 'fields'>,
  fields: Partial<JobRecord>,
): Promise<ScriptReply<'new-generation'>> {
  return link.run('new-generation', { ...args, fields: flatFields({ ...fields, server: link.server! }) });
}
