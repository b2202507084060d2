import { createHash } from 'node:crypto';
import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import { LUA_KEY_NAMES } from './keys.js';
import { Fenced, type Link } from './link.js';
import { luaFile } from './lua-files.js';
import { resolveNames } from './lua-names.js';
import { type ScriptProtocol, TUPLES } from './protocol.js';
import { ACTOR_SINK_SCRIPTS } from './protocol-actor-sink.js';
import { ScriptRequest } from './script-request.js';
import type { Script } from './scripts.js';
import type { Servers } from './servers.js';
import type { Received, Sent } from './tuples.js';

type Scripts = typeof ACTOR_SINK_SCRIPTS;

const scripts = new Map<string, Script>();

/** Does what `Link.run` does, for the scripts of `ACTOR_SINK_SCRIPTS`. */
export async function runSinkScript<Name extends keyof Scripts>(
  servers: Servers,
  link: Link,
  name: Name,
  args: Sent<Scripts[Name]['args']>,
  server?: string,
): Promise<Received<Scripts[Name]['reply']>> {
  const protocol: ScriptProtocol = ACTOR_SINK_SCRIPTS[name];
  if (!scripts.has(name)) {
    const joined = luaFile(name).replace('\n', () => `\n${LUA_KEY_NAMES}${luaFile('prelude')}`);
    const Reply = protocol.reply.names && { names: protocol.reply.names };
    const source = resolveNames(name, joined, { ...TUPLES, Args: protocol.args, Reply });
    scripts.set(name, { source, sha: createHash('sha1').update(source).digest('hex') });
  }
  const keys = servers.scriptKeys(link.keys.job);
  const request = new ScriptRequest(scripts.get(name)!, keys, protocol.args.encode(args as never));
  const reply = await link.call((redis) => {
    if (server !== undefined && server !== link.server) throw new Fenced('Redis has restarted or failed over');
    return request.send(redis);
  }, request.packed.length);
  return protocol.reply.decode(unpackFromLua(reply)) as Received<Scripts[Name]['reply']>;
}
