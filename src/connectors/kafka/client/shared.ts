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
}
