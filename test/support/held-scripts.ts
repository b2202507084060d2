import { onTestFinished, vi } from 'vitest';
import { deferred } from '../../src/base/async/deferred.js';
import { Link } from '../../src/storage/redis/link.js';

export interface ScriptCall {
  name: string;
  /** The number in the shard's hash tag. */
  shard: number;
  args: Record<string, unknown>;
}

export interface Hold {
  /** How many calls are waiting, or were. */
  count: number;
  release(): void;
}

/** Lets a test delay the scripts of workers and clients in its own process, to bring about one interleaving. */
export function heldScripts(): { hold(matches: (call: ScriptCall) => boolean): Hold; done: ScriptCall[] } {
  const holds = new Map<Hold, { matches(call: ScriptCall): boolean; released: Promise<void> }>();
  const done: ScriptCall[] = [];
  const { run } = Link.prototype;
  const spy = vi.spyOn(Link.prototype, 'run').mockImplementation(async function (this: Link, name, args, server) {
    const call = { name, shard: Number(/:(\d+)[.}]/.exec(this.keys.job)![1]), args: args as ScriptCall['args'] };
    for (const [hold, { matches, released }] of holds) {
      if (!matches(call)) continue;
      hold.count++;
      await released;
    }
    const answer = await run.call(this, name, args, server);
    if (name !== 'poll' && name !== 'read-levels') done.push(call);
    return answer;
  });
  onTestFinished(() => {
    for (const hold of holds.keys()) hold.release();
    spy.mockRestore();
  });
  return {
    done,
    hold(matches) {
      const { promise: released, resolve } = deferred<void>();
      const hold: Hold = {
        count: 0,
        release() {
          holds.delete(hold);
          resolve();
        },
      };
      holds.set(hold, { matches, released });
      return hold;
    },
  };
}
