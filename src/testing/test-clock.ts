import type { Simulation } from './simulation.js';

const MAX_STOPS = 10_000;

/** Moves a test's clock, and lets the job settle at each timer, retry and timeout on the way. */
export class TestClock {
  constructor(
    private readonly simulation: Simulation,
    /** Called at each stop, before the job runs. */
    private readonly onMoved: () => void,
  ) {}

  async advance(ms: number): Promise<void> {
    const { simulation } = this;
    const end = simulation.now + ms;
    await this.moveTo(simulation.now);
    while (simulation.now < end) await this.moveTo(Math.min(end, simulation.nextDue()));
  }

  /**
   * Moves from one due time to the next until `done`. Throws `otherwise` if nothing more is due, or after `MAX_STOPS`.
   */
  async advanceUntil(done: () => boolean, otherwise: string): Promise<void> {
    for (let stops = 0; !done(); stops++) {
      const next = this.simulation.nextDue();
      if (next === Infinity || stops > MAX_STOPS) throw new Error(otherwise);
      await this.moveTo(next);
    }
  }

  private moveTo(time: number): Promise<void> {
    this.simulation.now = Math.max(this.simulation.now, time);
    this.onMoved();
    return this.simulation.settle();
  }
}
