// The lock that lets only one supervisor serve a folder. Node has no file locks, so supervisors write numbered claims:
// files called `claim.N`, each of which holds the name of its supervisor's socket. The highest claim owns the folder.
// A socket that has stopped accepting connections never accepts one again, so anyone who finds it dead may try for the
// next number. Claims are made by a hard link, which fails if the name exists, so exactly one candidate gets a number.
// The highest claim is never deleted, so a candidate that gets an older number again sees that it has lost.
import { linkSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** @param {string} folder */
function claimNumbers(folder) {
  return readdirSync(folder).flatMap((name) => (/^claim\.\d+$/.test(name) ? [Number(name.slice(6))] : []));
}

/**
 * The claim that owns the folder. If there is none, the number is 0 and there is no socket.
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
      // A newer supervisor may have just deleted this claim.
      if (attempt === 5) throw error;
    }
  }
}

/**
 * Tries to claim the working directory for a socket that is already listening. Returns whether it succeeded.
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
  // A slow candidate can get a number that has been used and deleted since the candidate listed the claims.
  const numbers = claimNumbers('.');
  if (numbers.some((other) => other > number)) return false;
  for (const older of numbers.filter((other) => other < number)) {
    rmSync(`claim.${older}`, { force: true });
    for (const name of readdirSync('.')) if (name.startsWith(`keeper.${older}.`)) rmSync(name, { force: true });
  }
  return true;
}
