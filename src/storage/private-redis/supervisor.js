// The process that keeps a folder's Redis running for as long as anyone uses it. To use it is to hold a connection
// to the keeper's socket, which the system closes however the user ends. Each user is sent lines of JSON: first
// `url` or `error`, and later perhaps `repaired`, which says what was done about damaged files.
// This is plain JavaScript so that it starts at once, with no loader, from the sources too.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { claim } from './claims.js';
import { chooseAddress, keepInLog, runRedis } from './redis-process.js';
import { repairAfter, repairZeroedEnd } from './repair.js';

const START_ATTEMPTS = 3;
const STOP_TIMEOUT_MS = 20_000;

const [claimNumber, binary = ''] = process.argv.slice(2);

/** @type {Set<import('node:net').Socket>} */
const users = new Set();
/** @type {ReturnType<typeof runRedis> | undefined} */
let redis;
/** @type {string | undefined} */
let url;
let stopping = false;
/** @type {string | undefined} The latest repair, until a user has been told of it. */
let repaired;

/** @param {import('node:net').Socket} user */
function greet(user) {
  // Versions that know of no repairs read only the first line.
  user.write(`${JSON.stringify({ url })}\n${repaired ? `${JSON.stringify({ repaired })}\n` : ''}`);
  repaired = undefined;
}

/** @param {import('node:net').Socket} user */
function admit(user) {
  user.on('error', () => {}).resume();
  // Whoever comes too late waits here until this process is gone, and then starts another.
  if (stopping) return;
  users.add(user);
  if (url) greet(user);
  const leave = () => {
    users.delete(user);
    stopIfUnused();
    // The last user's connection closes with this process, which tells it that the files are at rest.
    if (!stopping) user.destroy();
  };
  user.once('end', leave).once('close', leave);
}

function stopIfUnused() {
  // The starter counts as a user until it has had the chance to connect.
  if (stopping || users.size > 0 || process.connected) return;
  stopping = true;
  redis?.stop();
  // Redis refuses to stop when it cannot write its file. This process leads a group of its own children only.
  setTimeout(() => process.kill(-process.pid, 'SIGKILL'), STOP_TIMEOUT_MS);
}

/** Runs Redis, again whenever it dies, until the last user has left. */
async function keep() {
  let address = await chooseAddress();
  for (let failures = 0; !stopping; ) {
    repaired = repairZeroedEnd() ?? repaired;
    redis = runRedis(binary, address, () => {
      failures = -1;
      if (repaired) keepInLog(`Keyloom: this Redis ${repaired}.\n`);
      url = `redis://:${address.password}@127.0.0.1:${address.port}`;
      for (const user of users) greet(user);
    });
    const { lastWords, startLog } = await redis.ended;
    if (++failures === START_ATTEMPTS) throw new Error(lastWords);
    if (failures > 0 && !stopping) repaired = repairAfter(startLog) ?? repaired;
    // Someone may have taken the port between its choice and the start.
    if (!url && !stopping) address = await chooseAddress();
  }
}

/** @param {unknown} thrown */
async function report(thrown) {
  const error = thrown instanceof Error ? thrown.message : String(thrown);
  const told = [...users].map((user) => new Promise((done) => user.write(`${JSON.stringify({ error })}\n`, done)));
  await Promise.all([...told, new Promise((done) => process.send?.({ error }, done))]);
}

process.umask(0o077);
process.on('disconnect', stopIfUnused);
// A service manager signals every process at once, and the workers still need Redis to hand over.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});

const socket = `keeper.${claimNumber}.${randomBytes(4).toString('hex')}`;
const server = createServer({ allowHalfOpen: true }, admit);
try {
  await once(server.listen(socket), 'listening');
  if (claim(Number(claimNumber), socket)) {
    process.send?.({}, () => {});
    stopIfUnused();
    await keep();
  }
} catch (error) {
  await report(error);
}
server.close();
process.exit();
