// At most one keeper may serve a folder, and Node has no file locks. So keepers publish numbered claims, each
// naming the socket of its keeper. The highest claim counts. Once that socket is dead, which is for ever, anyone
// may try for the next number, and the file system lets exactly one succeed. The highest claim is never deleted.
import { linkSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** @param {string} folder */
function claimNumbers(folder) {
  return readdirSync(folder).flatMap((name) => (/^claim\.\d+$/.test(name) ? [Number(name.slice(6))] : []));
}

/**
 * The claim that counts. Number 0, without a socket, stands for none.
 * @param {string} folder
 * @returns {{ number: number, socket?: string }}
 */
export function highestClaim(folder) {
  for (let attempt = 1; ; attempt++) {
    const number = Math.max(0, ...claimNumbers(folder));
    if (number === 0) return { number };
    try {
      return { number, socket: readFileSync(join(folder, `claim.${number}`), 'utf8') };
    } catch (error) {
      // A newer keeper may have just cleared it away.
      if (attempt === 5) throw error;
    }
  }
}

/**
 * Tries to claim the working directory for a socket that already listens.
 * @param {number} number
 * @param {string} socket
 */
export function claim(number, socket) {
  const draft = `${socket}.draft`;
  writeFileSync(draft, socket, { mode: 0o600 });
  try {
    linkSync(draft, `claim.${number}`);
  } catch (error) {
    if (/** @type {NodeJS.ErrnoException} */ (error).code === 'EEXIST') return false;
    throw error;
  } finally {
    rmSync(draft);
  }
  // A slow candidate can get a number that has been used and cleared away since it looked.
  const numbers = claimNumbers('.');
  if (numbers.some((other) => other > number)) return false;
  for (const older of numbers.filter((other) => other < number)) {
    rmSync(`claim.${older}`, { force: true });
    for (const name of readdirSync('.')) if (name.startsWith(`keeper.${older}.`)) rmSync(name, { force: true });
  }
  return true;
}
