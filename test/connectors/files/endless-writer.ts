import { setTimeout as sleep } from 'node:timers/promises';
import { fileSink } from '../../../src/connectors/files/file-sink.js';
import { batchOf, contextWith, range } from './drive.js';

// Writes ascending numbers until it is killed, and opens the sink again after any failure, as a worker would.
const sink = fileSink<number>(process.argv[2]!, { roll: { bytes: 300 + Math.floor(Math.random() * 700), every: 20 } });
for (;;) {
  try {
    const writer = await sink.open(contextWith());
    try {
      for (let n = Number(writer.position ?? 0); ; n += 50) {
        await writer.write(batchOf(range(n, n + 50), String(n + 50)));
        process.stdout.write('.');
      }
    } finally {
      await writer.close();
    }
  } catch {
    await sleep(Math.random() * 100);
  }
}
