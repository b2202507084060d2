import { mkdtempSync, realpathSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { tetherFolder } from './tether.js';

/** A new empty folder, removed when the test ends or, if made outside a test, when the test file ends. */
export function scratch(): string {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'keyloom-test-')));
  const untether = tetherFolder(folder);
  try {
    onTestFinished(async () => {
      await rm(folder, { recursive: true, force: true, maxRetries: 5 });
      untether();
    });
  } catch {
    // No test is running, so the tether removes it.
  }
  return folder;
}
