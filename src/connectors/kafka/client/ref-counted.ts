/** A reference-counted resource, which is created for its first user and closed after its last. */
export class RefCounted<T extends { close(): void }> {
  private current: T | undefined;
  private users = 0;

  constructor(private readonly make: () => T) {}

  /** Takes a reference. Calling `release` more than once has no further effect. */
  acquire(): { value: T; release(): void } {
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
