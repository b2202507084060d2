/** A text that the browser keeps. Where storage is forbidden it lasts as long as the page. */
export class Remembered {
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
