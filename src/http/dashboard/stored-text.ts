/**
 * A string in the browser's storage. Where storage is forbidden, the string is kept in memory until the page closes.
 */
export class StoredText {
  private value: string | null = null;

  constructor(
    private readonly storage: 'localStorage' | 'sessionStorage',
    private readonly name: string,
  ) {
    try {
      this.value = window[storage].getItem(name);
    } catch {}
  }

  get(): string | null {
    return this.value;
  }

  set(value: string | null): void {
    this.value = value;
    try {
      if (value === null) window[this.storage].removeItem(this.name);
      else window[this.storage].setItem(this.name, value);
    } catch {}
  }
}
