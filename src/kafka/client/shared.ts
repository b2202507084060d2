/** Something that many users share, made for the first of them and closed after the last. */
export class Shared<T extends { close(): void }> {
  private current: T | undefined;
  private users = 0;

  constructor(private readonly make: () => T) {}

  /** `release` may be called more than once. */
  hold(): { value: T; release(): void } {
    this.current ??= this.make();
    this.users++;
    let held = true;
    const release = (): void => {
      if (!held) return;
      held = false;
      if (--this.users > 0) return;
      this.current?.close();
      this.current = undefined;
    };
    return { value: this.current, release };
  }

  async use<Result>(signal: AbortSignal, work: (value: T) => Promise<Result>): Promise<Result> {
    const { value, release } = this.hold();
    return unlessAborted(signal, () => work(value)).finally(release);
  }
}

/** Stops waiting when the signal is aborted. Work on a shared connection cannot be taken back, so it runs on unheard. */
export async function unlessAborted<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
  signal.throwIfAborted();
  let onAbort = (): void => {};
  return new Promise<T>((resolve, reject) => {
    onAbort = () => reject(signal.reason);
    signal.addEventListener('abort', onAbort);
    work().then(resolve, reject);
  }).finally(() => signal.removeEventListener('abort', onAbort));
}
