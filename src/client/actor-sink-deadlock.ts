/*
 * A job that is full of output takes no messages. If that output is for a job that is full in turn, and so on round a
 * cycle, none of them would ever go on. The cycle is found by edge chasing: a sink lane that finds its target full
 * leaves a note there, and passes on the notes that its own job has got. A lane that so learns that all of its target's
 * stuck output waits for the lane's own job sends although the target is full.
 *
 * If any other sink of the target is behind, the lane keeps waiting, or that sink's output could grow without bound.
 */
import { decodeReleased } from '../checkpoint/cut.js';
import { sinkTask } from '../dispatcher/tasks.js';
import { Keys } from '../storage/redis/keys.js';
import { Link } from '../storage/redis/link.js';
import { inspect } from '../storage/redis/record.js';
import type { Servers } from '../storage/redis/servers.js';
import type { SinkContext } from '../streams/sink.js';
import type { JobView } from './job-view.js';

const NOTE_TTL_MS = 5000;
/** Taken off a note that is passed on, so that its time on the way cannot keep it alive round a cycle. */
const HOP_MS = 100;

/** Tells one lane of an `actorSink` whether its full target is waiting for the lane's own job. */
export class DeadlockCheck {
  private readonly ownHome: Link;

  constructor(
    private readonly target: JobView,
    private readonly context: SinkContext,
    ownServers: Servers,
  ) {
    this.ownHome = new Link({ servers: ownServers, keys: new Keys(context.job), signal: target.signal });
  }

  /** To be called whenever the target, which has this `instance`, has answered that it is full or stopping. */
  async isFound(instance: string): Promise<boolean> {
    const { target, context } = this;
    const waitingForUs = await this.readOwnNotes();
    const lanes = new Map(Array.from(waitingForUs, ([lane, leftMs]) => [lane, leftMs - HOP_MS]));
    lanes.set(`${context.instance} ${sinkTask(context.id, context.lane)}`, NOTE_TTL_MS);
    await target.link.run('note-waiting-sinks', { instance, lanes });
    if (![...waitingForUs.keys()].some((lane) => lane.startsWith(`${instance} `))) return false;
    return (await this.lanesBehind()).every((task) => waitingForUs.has(`${instance} ${task}`));
  }

  private readOwnNotes(): Promise<Map<string, number>> {
    const args = { instance: this.context.instance, lanes: new Map<string, number>() };
    return this.ownHome.run('note-waiting-sinks', args);
  }

  /** The target's sink lanes that have output which they could deliver. */
  private async lanesBehind(): Promise<string[]> {
    const { link, shards, definition } = this.target;
    const released = decodeReleased((await inspect(link, ['released'])).released).sinks;
    const behind: string[] = [];
    for (const task of shards.map.sinkTasks(definition.sinks)) {
      const shard = shards.ofTask(task);
      const isBehind = definition.checkpoints
        ? Number(await shard.call((redis) => redis.hget(shard.keys.cursors, task))) < (released.get(task) ?? 0)
        : (await shard.call((redis) => redis.xlen(shard.keys.log(task)))) > 0;
      if (isBehind) behind.push(task);
    }
    return behind;
  }
}
