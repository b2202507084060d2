import { Copier } from '../encoding/storable.js';
import { Draft, sizeOf } from './draft.js';
import type { AggregatingState, ValueState } from './fields.js';

abstract class BoxDraft extends Draft {
  private step: 'untouched' | 'read' | 'written' = 'untouched';
  private cleared = false;
  private stored: unknown;
  private working: unknown;

  protected abstract initial(): unknown;

  protected read(): unknown {
    this.owner.checkOpen();
    if (this.step === 'untouched') {
      const box = this.cleared ? undefined : this.cell.box(this.slot);
      this.stored = box ? box.value : this.initial();
      this.working = this.handOut(this.stored);
      this.step = 'read';
    }
    return this.working;
  }

  protected write(value: unknown): void {
    this.owner.checkWritable();
    this.working = value;
    this.step = 'written';
  }

  clear(): void {
    this.owner.checkWritable();
    this.step = 'untouched';
    this.cleared = true;
  }

  prepare(copier: Copier): number {
    if (this.step === 'read' && this.changedInPlace(this.stored, this.working)) this.step = 'written';
    if (this.step !== 'written') return 0;
    this.working = this.takeIn(this.working, copier);
    return copier.bytes;
  }

  growth(): number {
    if (this.step !== 'written' && !this.cleared) return 0;
    const box = this.cell.box(this.slot);
    return sizeOf(this.step === 'written' ? [this.working] : []) - sizeOf(box ? [box.value] : []);
  }

  apply(now: number): void {
    if (this.step === 'written') {
      this.cell.setBox(this.slot, this.working, this.stampAt(now));
    } else if (this.cleared) {
      this.cell.clearBox(this.slot);
    } else if (this.step === 'read' && this.field.refreshOnRead && this.cell.box(this.slot)) {
      this.cell.setBox(this.slot, this.stored, now);
    }
  }
}

export class ValueDraft extends BoxDraft implements ValueState<unknown> {
  get(): unknown {
    return this.read();
  }

  set(value: unknown): void {
    this.write(value);
  }

  update(change: (value: unknown) => unknown): unknown {
    const value = change(this.read());
    this.write(value);
    return value;
  }

  snapshot(): unknown {
    return this.read();
  }

  protected initial(): unknown {
    return this.field.initial;
  }
}

export class AggregatingDraft extends BoxDraft implements AggregatingState<unknown, unknown> {
  add(item: unknown): void {
    this.write(this.field.aggregator!.add(this.read(), item));
  }

  get(): unknown {
    return this.field.aggregator!.result(this.read());
  }

  snapshot(): unknown {
    return this.get();
  }

  protected initial(): unknown {
    return new Copier().copy(this.field.aggregator!.create(), 'The state', this.cell.layout.labels[this.slot]);
  }
}
