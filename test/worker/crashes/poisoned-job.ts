import { appendFileSync, existsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileSource, job, type Sink, tumbling } from 'keyloom';

export type Place = 'parse' | 'map' | 'handler' | 'after await' | 'output' | 'window' | 'sink' | 'full buffer';
export type Way = 'rejection' | 'exit' | 'heap' | 'loop' | 'native' | 'hang';

export interface Poisoning {
  /** By record: where it crashes its worker, and how. */
  poison: Record<number, [Place, Way]>;
  /** The sink appends its batches to this file, each as a line with its position. */
  output: string;
  /** Gives the step an `onFailure`, which crashes too for this record, and emits any other that has crashed. */
  onFailureCrashesAt?: number;
}

export const RECORDS = 1000;
/** Each window holds ten records of one key. */
export const keyOf = (n: number) => `key-${Math.floor(n / 100)}`;

const WAYS: Record<Way, (n: number) => unknown> = {
  rejection: (n) => void Promise.reject(new RangeError(`Nobody handles ${n}.`)),
  exit: () => process.exit(3),
  heap() {
    for (const hoard = []; ; ) hoard.push(new Array(10_000).fill(0.5));
  },
  loop() {
    for (;;);
  },
  native: () => process.kill(process.pid, 'SIGKILL'),
  hang() {
    console.error('It hangs.');
    return new Promise(() => {});
  },
};

export default function poisoned({ poison, output, onFailureCrashesAt }: Poisoning) {
  const strike = (place: Place, n: number) => (poison[n]?.[0] === place ? WAYS[poison[n][1]](n) : undefined);
  const passing = (place: Place) => (n: unknown) => {
    strike(place, n as number);
    return n as number;
  };
  const sink: Sink<number[]> = {
    open: async () => ({
      async write({ chunks }) {
        const written: number[] = [];
        for await (const { records } of chunks) {
          for (const window of records) for (const n of window) strike('sink', n);
          written.push(...records.flat());
          if (written.length > RECORDS - 20) for (const n of written) strike('full buffer', n);
        }
        appendFileSync(output, written.map((n) => `${n}\n`).join(''));
      },
      close: async () => {},
    }),
  };
  const app = job('poisoned', { keyGroups: 4 });
  const numbers = Array.from({ length: RECORDS }, (_, n) => n);
  const input = `${output}.txt`;
  if (!existsSync(input)) writeFileSync(input, numbers.join('\n'));
  app
    .source('numbers', fileSource(input, { parse: (line) => passing('parse')(Number(line)) }), {
      eventTime: { of: (n) => n },
    })
    .map(passing('map'))
    .keyBy(keyOf)
    .process('check', {
      timeout: poison[0]?.[1] === 'hang' ? '1h' : '3s',
      onRecord(ctx, n) {
        ctx.emit(n);
        if (poison[n]?.[0] === 'after await') return sleep(1).then(() => strike('after await', n) as undefined);
        return strike('handler', n) as undefined;
      },
      ...(onFailureCrashesAt !== undefined && {
        onFailure(ctx, { input, error }) {
          if (input === onFailureCrashesAt) process.exit(3);
          if (error.code === 'crashed') ctx.emit(input);
        },
      }),
    })
    .map(passing('output'))
    .keyBy(keyOf)
    .window(tumbling(10))
    .process('tens', (records) => {
      for (const n of records) strike('window', n);
      return records;
    })
    .map(({ value }) => value)
    .sink('out', sink);
  return app;
}
