// The supervisor: the process that keeps a folder's Redis running for as long as it has users. A user is a process with
// a connection to the supervisor's socket. Each user is sent lines of JSON: first `url` or `error`, and later perhaps
// `repaired`, which says what was done about damaged files.
// This is plain JavaScript, so that it needs no loader even when Keyloom runs from source. The build inlines it, so it
// must import no package.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { claim } from './claims.js';
import { appendToLog, chooseAddress, runRedis } from './redis-process.js';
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
  // Older versions of Keyloom read only the first line, so the repair goes in a second.
  user.write(`${JSON.stringify({ url })}\n${repaired ? `${JSON.stringify({ repaired })}\n` : ''}`);
  repaired = undefined;
}

/** @param {import('node:net').Socket} user */
function admit(user) {
  user.on('error', () => {}).resume();
  // A user that connects during shutdown waits until this process has ended, and then starts a new supervisor.
  if (stopping) return;
  users.add(user);
  if (url) greet(user);
  const leave = () => {
    users.delete(user);
    stopIfUnused();
    // The last user's connection stays open until this process ends, so the user knows when Redis has stopped writing.
    if (!stopping) user.destroy();
  };
  user.once('end', leave).once('close', leave);
}

function stopIfUnused() {
  // The process that started this one counts as a user until it closes the IPC channel, which it does after connecting.
  if (stopping || users.size > 0 || process.connected) return;
  stopping = true;
  redis?.stop();
  // Redis refuses to stop when it cannot write its file. This process's group holds only itself and its children.
  setTimeout(() => process.kill(-process.pid, 'SIGKILL'), STOP_TIMEOUT_MS);
}

/** Runs Redis, and restarts it whenever it dies, until the last user has left. */
async function superviseRedis() {
  let address = await chooseAddress();
  for (let failures = 0; !stopping; ) {
    repaired = repairZeroedEnd() ?? repaired;
    redis = runRedis(binary, address, () => {
      // Only failures to start are counted, and the end of this run will add 1.
      failures = -1;
      if (repaired) appendToLog(`Keyloom: this Redis ${repaired}.\n`);
      url = `redis://:${address.password}@127.0.0.1:${address.port}`;
      for (const user of users) greet(user);
    });
    const { reason, startLog } = await redis.ended;
    if (++failures === START_ATTEMPTS) throw new Error(reason);
    if (failures > 0 && !stopping) repaired = repairAfter(startLog) ?? repaired;
    // Someone may have taken the port between its choice and the start.
    if (!url && !stopping) address = await chooseAddress();
  }
}

/** @param {unknown} thrown */
async function reportFailure(thrown) {
  const error = thrown instanceof Error ? thrown.message : String(thrown);
  const told = [...users].map((user) => new Promise((done) => user.write(`${JSON.stringify({ error })}\n`, done)));
  await Promise.all([...told, new Promise((done) => process.send?.({ error }, done))]);
}

process.umask(0o077);
process.on('disconnect', stopIfUnused);
// A service manager signals every process at once, and the workers still need Redis to hand over.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});

// The prefix is the one by which supervisors of every release delete each other's dead sockets.
const socket = `keeper.${claimNumber}.${randomBytes(4).toString('hex')}`;
const server = createServer({ allowHalfOpen: true }, admit);
try {
  await once(server.listen(socket), 'listening');
  if (claim(Number(claimNumber), socket)) {
    process.send?.({}, () => {});
    stopIfUnused();
    await superviseRedis();
  }
} catch (error) {
  await reportFailure(error);
}
server.close();
process.exit();
