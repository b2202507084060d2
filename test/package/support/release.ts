import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../cli/keyloom.js';
import { scratch } from '../../support/scratch.js';
import { shell } from './installing.js';

/** The last release that stores format 1. */
export const RELEASE = 'b443e9aa2cec7fd930b57e50395bffd0dd9dd557';

/** False in a shallow clone, and in a copy of the files alone. */
export function isReleaseInHistory(): boolean {
  return spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: ROOT }).status === 0;
}

/** The path of what `npm pack` makes of that commit, built with its own lock file. */
export async function releaseTarball(): Promise<string> {
  const [sources, packed] = [scratch(), scratch()];
  const archive = join(scratch(), 'release.tar');
  await shell(ROOT, 'git', 'archive', '--output', archive, RELEASE);
  await shell(sources, 'tar', '--extract', '--file', archive);
  await shell(sources, 'npm', 'pack', '--pack-destination', packed);
  return join(packed, readdirSync(packed)[0]!);
}
