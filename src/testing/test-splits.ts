import { show } from '../base/describe.js';
import { Copier } from '../base/encoding/storable.js';
import { SetupError } from '../base/errors.js';
import type { Logger } from '../base/log/log.js';
import { Flow } from '../dispatcher/flow.js';
import type { MessageHeaders } from '../dispatcher/headers.js';
import { Outbox } from '../dispatcher/outbox.js';
import type { SourceBatch } from '../streams/source.js';
import { SplitFeed } from '../streams/split-feed.js';
import { decodeSplitPosition } from '../streams/split-position.js';
import { named } from './named.js';
import type { Simulation } from './simulation.js';

const SILENT: Logger = { info: () => {}, warn: () => {}, error: () => {} };

const batchOf = (records: readonly unknown[], caughtUp = true): SourceBatch<unknown> => ({
  records: records.map(fresh),
  position: undefined,
  caughtUp,
});

/** The splits of a job's sources, read from what a test pushes. A split has nothing unread between pushes. */
export class TestSplits {
  private readonly feeds = new Map<string, Map<string, SplitFeed>>();

  constructor(
    private readonly simulation: Simulation,
    names: Record<string, string[]>,
    warn: (message: string) => void,
    /** The splits before an upgrade, whose positions these go on from. */
    earlier?: TestSplits,
  ) {
    const { sources } = simulation.plan;
    for (const [id, splits] of Object.entries(names)) {
      named(sources, id, 'source');
      if (Array.isArray(splits) && splits.length > 0 && splits.every((split) => typeof split === 'string')) continue;
      throw new SetupError(`The splits of the source '${id}' are ${show(splits)}, but they must be one or more names.`);
    }
    const to = {
      log: { ...SILENT, warn, error: warn },
      // A crash replaces the engine.
      get flow() {
        return simulation.engine.flows[0]!;
      },
      get outbox() {
        return simulation.engine.flows[0]!.outbox;
      },
    };
    for (const [id, node] of sources) {
      const splits = Object.hasOwn(names, id) ? names[id]! : [id];
      const feeds = new Map(
        splits.map((name) => [
          name,
          new SplitFeed(node, name, earlier?.feeds.get(id)?.get(name)?.position ?? decodeSplitPosition(undefined), to),
        ]),
      );
      for (const feed of feeds.values()) feed.alone = feeds.size === 1;
      this.feeds.set(id, feeds);
      simulation.splits.set(
        id,
        Array.from(feeds.values(), (feed) => feed.position),
      );
    }
    this.poll();
  }

  push(
    source: string,
    split: string | undefined,
    records: readonly unknown[],
    headers: MessageHeaders | undefined,
  ): void {
    if (!Array.isArray(records)) throw new SetupError(`push() takes an array of records, not ${show(records)}.`);
    const { simulation } = this;
    const feed = this.select(source, split)[0]!;
    if (feed.position.status === 'done') {
      throw new SetupError(`The split ${show(feed.part)} of the source '${source}' has ended.`);
    }
    const batch = (): SourceBatch<unknown> => ({ ...batchOf(records), headersOf: headers && (() => headers) });
    if (simulation.losesBatch()) {
      const outbox = new Outbox(simulation.plan.keyGroups);
      const nowhere = { flow: new Flow(outbox), outbox, log: SILENT };
      const node = simulation.plan.sources.get(source)!;
      new SplitFeed(node, feed.part, { ...feed.position }, nowhere).take(batch(), simulation.now);
    }
    feed.take(batch(), simulation.now);
  }

  advanceWatermark(source: string, split: string | undefined, time: number): void {
    const feeds = this.select(source, split);
    if (!this.simulation.plan.sources.get(source)!.timing) {
      throw new SetupError(`The source '${source}' has no eventTime, and so no watermark to advance.`);
    }
    for (const feed of feeds) {
      const { position } = feed;
      if (position.status === 'done' || time <= position.watermark) continue;
      position.watermark = time;
      position.status = 'active';
      // Restarts the split's idle timeout, as a record would.
      feed.take(batchOf([], false), this.simulation.now);
      feed.take(batchOf([]), this.simulation.now);
    }
  }

  end(source: string | undefined, split: string | undefined): void {
    for (const feed of source === undefined ? this.all() : this.select(source, split)) feed.end();
  }

  get ended(): boolean {
    return this.all().every(({ position }) => position.status === 'done');
  }

  /** Gives every split an empty batch, so that it can become idle at the present time. */
  poll(): void {
    for (const feed of this.all()) if (feed.position.status !== 'done') feed.take(batchOf([]), this.simulation.now);
  }

  private all(): SplitFeed[] {
    return [...this.feeds.values()].flatMap((feeds) => [...feeds.values()]);
  }

  private select(source: string, split: string | undefined): SplitFeed[] {
    const feeds = named(this.feeds, source, 'source');
    return split === undefined ? [...feeds.values()] : [named(feeds, split, 'split')];
  }
}

/** A real source makes new objects on every read, so a step that changes one must not change the test's own. */
function fresh(record: unknown): unknown {
  try {
    return new Copier().copy(record, 'The record');
  } catch {
    return record;
  }
}
