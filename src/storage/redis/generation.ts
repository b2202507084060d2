import { within } from '../../base/async/signal.js';
import { randomId } from '../../base/random-id.js';
import { Fenced, type Link } from './link.js';
import type { ScriptArgs, ScriptReply } from './protocol.js';
import { flatFields, type JobRecord } from './record.js';

/** A recovery that gives no sign of life for this long is started again by another worker. */
export const RECOVERY_LEASE_MS = 3000;
/** A recovery may have failed because Redis is out of reach, and its error must not wait for that to end. */
const GIVE_UP_PATIENCE_MS = 500;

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

/** A generation that this worker is bringing about. Its token fences every step against a later recovery. */
export class Generation {
  private step = 0;
  private readonly holding: NodeJS.Timeout;

  private constructor(
    readonly id: string,
    private readonly home: Link,
    private readonly token: string,
  ) {
    const hold = (): void => void this.confirm().catch(() => {});
    this.holding = setInterval(hold, RECOVERY_LEASE_MS / 6);
  }

  /**
   * Fences the home shard, if it is still in the generation `seen`. The new one is higher than that and than `above`.
   * `unlessRunning` is for taking over a recovery that seemed to have stopped, but may have been finished since.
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

  /** Fences other shards. */
  async extendTo(links: readonly Link[], status: 'checking' | 'restoring'): Promise<void> {
    // The home shard may have turned out to be on an old master, whose word must not count in the others.
    if (links.length > 0) await this.confirm();
    const answers = await Promise.all(
      links.map((link) =>
        start(link, { atLeast: Number(this.id), token: this.token, unlessRunning: false }, { status }),
      ),
    );
    const ahead = answers.filter(({ isTaken }) => !isTaken).map(({ generation }) => Number(generation));
    if (ahead.length === 0) return;
    // Either another worker has taken over, and this is refused, or the home shard has lost its record and has the slower clock.
    const atLeast = Math.max(...ahead) + 1;
    await start(this.home, { seen: this.id, atLeast, token: randomId(8), unlessRunning: false }, { restoredAt: 0 });
    throw new Fenced('a shard is in a newer generation');
  }

  /** Throws if another worker has taken the recovery over. */
  async confirm(): Promise<void> {
    await this.home.run('restore', { token: this.token, step: 0, action: 'hold' });
  }

  /** Steps in one shard must not overlap. */
  async run(link: Link, step: RecoveryStep): Promise<void> {
    await link.run('restore', { token: this.token, step: ++this.step, ...step });
  }

  /** Lets the job run. The home shard goes last, since it is the one that workers ask. */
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

  /** Closes the generation after `work`. If that fails, the next recovery need not wait for the lease to run out. */
  async during<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work().finally(() => this.close());
    } catch (error) {
      // A worker that is fenced tries again at once, so there the lease is what paces it.
      if (!(error instanceof Fenced))
        await within(GIVE_UP_PATIENCE_MS, this.home.run('restore', { token: this.token, step: 0, action: 'give-up' }));
      throw error;
    }
  }

  /** Stops showing other workers that this recovery is still going on. */
  close(): void {
    clearInterval(this.holding);
  }
}

function start(
  link: Link,
  args: Omit<ScriptArgs<'new-generation'>, 'fields'>,
  fields: Partial<JobRecord>,
): Promise<ScriptReply<'new-generation'>> {
  return link.run('new-generation', { ...args, fields: flatFields({ ...fields, server: link.server! }) });
}
