import type { SinkContext } from '../streams/sink.js';

const TICK_MS = 1000;
/** A wait that is part of every batch is logged only once it has taken this long. */
const USUAL_MS = 30_000;
/** How soon the same reason is logged again. */
const REPEAT_MS = 60_000;
const NO_ANSWER = { text: 'its Redis does not answer, or is out of memory', isUsual: false };

/** Logs why one lane of an `actorSink` waits for its target, once a wait has taken a second. */
export class TargetWaits {
  /** The reason that was given since the last tick. Without one, a request to Redis has been under way all along. */
  private reason: typeof NO_ANSWER | undefined;
  private logged = { text: '', at: 0 };

  constructor(
    private readonly context: SinkContext,
    private readonly job: string,
  ) {}

  /** To be called after every answer from Redis that makes the wait go on. */
  because(text: string, { isUsual = false } = {}): void {
    this.reason = { text, isUsual };
  }

  async during<T>(work: () => Promise<T>): Promise<T> {
    const { id, log } = this.context;
    const startedAt = performance.now();
    let silentTicks = 0;
    let hasWarned = false;
    this.reason = undefined;
    const timer = setInterval(() => {
      // One silent tick may only mean that a handler has kept this process busy.
      silentTicks = this.reason ? 0 : silentTicks + 1;
      const reason = silentTicks > 2 ? NO_ANSWER : this.reason;
      this.reason = undefined;
      const now = performance.now();
      if (!reason || (reason.isUsual && now < startedAt + USUAL_MS)) return;
      if (reason.text === this.logged.text && now < this.logged.at + REPEAT_MS) return;
      this.logged = { text: reason.text, at: now };
      hasWarned = true;
      log.warn(`The sink '${id}' waits for the job '${this.job}', because ${reason.text}.`);
    }, TICK_MS);
    const result = await work().finally(() => clearInterval(timer));
    if (hasWarned) log.info(`The sink '${id}' no longer waits for the job '${this.job}'.`);
    return result;
  }
}
