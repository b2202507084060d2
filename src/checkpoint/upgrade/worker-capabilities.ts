import { FORMAT } from '../../base/encoding/format.js';
import { parseTask } from '../../dispatcher/tasks.js';
import type { GroupPosition } from '../../engine/position.js';
import type { Link } from '../../storage/redis/link.js';
import type { Capabilities } from './capabilities.js';
import { candidatesFor, spreadAmong } from './placement.js';

const MAX_NEEDS = 128;

/**
 * Reads the stored code's fingerprint and each live session's capabilities. If the fingerprint equals `unless`, the
 * sessions are left out.
 */
export async function readWorkerCapabilities(
  home: Link,
  unless = '',
): Promise<{ code: string; sessions: Map<string, Capabilities> }> {
  const { code, sessions } = await home.run('read-capabilities', { unlessCode: unless || undefined });
  return { code, sessions: new Map(sessions.map(({ session, capabilities }) => [session, JSON.parse(capabilities)])) };
}

/** The newest format that this worker and every live session read. */
export async function commonFormat(home: Link): Promise<number> {
  const { sessions } = await readWorkerCapabilities(home);
  return Math.min(FORMAT, ...Array.from(sessions.values(), ({ format = 1 }) => format));
}

/** What the coordinator knows of the code that its workers run. */
export class WorkerCapabilities {
  private known = new Map<string, Capabilities>();
  private available = new Map<string, Capabilities>();
  /**
   * The handlers and state versions that each group has waited for, latest first. They are remembered so that
   * rebalancing does not move the group back to a worker on which it would wait again.
   */
  private readonly needs = new Map<string, string[]>();

  constructor(private readonly home: Link) {}

  /** Whether any worker may be given any task. */
  get isUniform(): boolean {
    const all = [...this.available.values()];
    return all.every((can) => can.all && can.code === all[0]!.code);
  }

  /** Reads the capabilities of new sessions, which never change, and returns those of `sessions` that still exist. */
  async learn(sessions: string[]): Promise<string[]> {
    if (sessions.some((id) => !this.known.has(id))) this.known = (await readWorkerCapabilities(this.home)).sessions;
    const present = sessions.filter((id) => this.known.has(id));
    this.available = new Map(present.map((id) => [id, this.known.get(id)!]));
    if (this.isUniform) this.needs.clear();
    return present;
  }

  spread(tasks: string[], current: ReadonlyMap<string, string>, groups: readonly GroupPosition[]): Map<string, string> {
    const candidates = tasks.map((name) => {
      const task = parseTask(name);
      const awaits = task.kind === 'group' ? (groups[task.group]?.awaits ?? []) : [];
      if (awaits.length > 0)
        this.needs.set(name, [...new Set([...awaits, ...(this.needs.get(name) ?? [])])].slice(0, MAX_NEEDS));
      return [name, candidatesFor(task, this.needs.get(name) ?? [], this.available)] as const;
    });
    return spreadAmong(new Map(candidates), current);
  }
}
