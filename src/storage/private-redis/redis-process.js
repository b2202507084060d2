// Runs the Redis of the working directory on behalf of its supervisor.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';

/** @typedef {{ folder: string, port: number, password: string }} Address */

const PRIVATE = { mode: 0o600 };
const LOG = 'redis.log';
const SOCKET = 'redis.sock';

/**
 * Reuses the port and password of the last run if that port is free, so that clients reconnect by themselves.
 * A copy of the folder gets a new address.
 * @returns {Promise<Address>}
 */
export async function chooseAddress() {
  const last = lastAddress();
  const folder = process.cwd();
  if (last) await stopOrphan(last.password);
  const reused = last?.folder === folder && (await freePort(last.port).then(Boolean, () => false));
  const address = reused ? last : { folder, port: await freePort(0), password: randomBytes(24).toString('hex') };
  writeFileSync('address.json', JSON.stringify(address), PRIVATE);
  return address;
}

/** @returns {Address | undefined} */
function lastAddress() {
  try {
    return JSON.parse(readFileSync('address.json', 'utf8'));
  } catch {
    return undefined;
  }
}

/**
 * Rejects if the port is taken.
 * @param {number} wanted 0 for any port.
 */
async function freePort(wanted) {
  const server = createServer((socket) => socket.destroy());
  await once(server.listen(wanted, '127.0.0.1'), 'listening');
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/**
 * The Redis of a supervisor that was killed may still be running, and two servers must never write the same files.
 * @param {string} password
 */
function stopOrphan(password) {
  return new Promise((resolve) => {
    const socket = connect(SOCKET, () => socket.write(`AUTH ${password}\r\nSHUTDOWN\r\n`));
    socket.on('error', () => {});
    socket.on('close', resolve).resume();
  });
}

/**
 * @param {string} binary
 * @param {Address} address
 * @param {() => void} onReady Called once the data is loaded.
 * @returns {{ stop(): void, ended: Promise<{ reason: string, startLog: string }> }} `reason` is the signal, last
 * log line or exit code with which the server ended. `startLog` is the beginning of its log.
 */
export function runRedis(binary, { port, password }, onReady) {
  // The settings go in a file, because any user could read the password from a command line.
  const settings = [
    ...['bind 127.0.0.1', `port ${port}`, `requirepass ${password}`, `unixsocket ${SOCKET}`, 'unixsocketperm 600'],
    ...['appendonly yes', 'appendfsync everysec', 'save ""', 'hz 100', 'maxmemory-policy noeviction'],
  ];
  writeFileSync('redis.conf', `${settings.join('\n')}\n`, PRIVATE);
  writeFileSync(LOG, '', PRIVATE);
  // From 7.2 on, Redis refuses to start under a locale that is not installed, as in many containers and SSH sessions.
  const env = { ...process.env, LC_ALL: 'C' };
  const server = spawn(binary, ['redis.conf'], { env, stdio: ['ignore', 'pipe', 'pipe'] });

  // Should the supervisor be killed, this pipe closes and the shell stops the server.
  const guard = spawn('/bin/sh', ['-c', 'read -r _ || kill "$1"', 'sh', String(server.pid)], {
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  guard.stdin.on('error', () => {});

  let output = '';
  let startLog = '';
  let ready = false;
  for (const stream of [server.stdout, server.stderr]) {
    stream.on('data', (chunk) => {
      output = output.slice(-4000) + chunk;
      if (startLog.length < 16_000) startLog += chunk;
      appendToLog(chunk);
      if (ready || !/ready to accept connections/i.test(output)) return;
      ready = true;
      onReady();
    });
  }
  const ended = new Promise((resolve) => {
    server.once('error', (error) => resolve({ reason: error.message, startLog }));
    server.once('exit', () => guard.stdin.end('\n'));
    server.once('close', (code, signal) => {
      const lastLine = output.trim().split('\n').at(-1) ?? '';
      resolve({ reason: signal ?? (lastLine.replace(/^\d+:\w .*? [#*] /, '') || `exit code ${code}`), startLog });
    });
  });
  return { stop: () => void server.kill('SIGTERM'), ended };
}

/** @param {Buffer | string} chunk */
export function appendToLog(chunk) {
  try {
    appendFileSync(LOG, chunk, PRIVATE);
  } catch {
    // A full disk or a deleted folder is no reason to abandon the server.
  }
}
