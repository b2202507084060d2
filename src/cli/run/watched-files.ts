import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type StampedFile, stampOf } from './import-hooks.js';

const POLL_MS = 150;
/** These files affect how imports resolve, and `npm install` writes package.json. */
const PROJECT_FILES = ['package.json', 'tsconfig.json'];

/**
 * The files that one load of a job depends on. They are few, and polling sees what file system events miss: editors
 * that save by renaming, folders that do not exist yet, and folders mounted into a container.
 */
export class WatchedFiles {
  private readonly stamps = new Map<string, string>();

  constructor(jobFile: string) {
    this.add([jobFile, ...PROJECT_FILES].map((path) => [resolve(path), stampOf(path)]));
  }

  add(files: StampedFile[]): void {
    for (const [path, stamp] of files) if (!this.stamps.has(path)) this.stamps.set(path, stamp);
  }

  /**
   * Resolves with the path of a changed file once two polls in a row see the same changes, or with undefined when
   * `stop` aborts.
   */
  async changed(stop: AbortSignal): Promise<string | undefined> {
    for (let before = ''; !stop.aborted; await sleep(POLL_MS)) {
      const changes = [...this.stamps.keys()]
        .map((path): StampedFile => [path, stampOf(path)])
        .filter(([path, stamp]) => stamp !== this.stamps.get(path));
      if (changes.length > 0 && changes.join() === before) return changes[0]![0];
      before = changes.join();
    }
    return undefined;
  }
}
