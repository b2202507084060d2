#!lua flags=allow-oom
-- Adds to a session's note why its worker is about to die, or with empty text takes that back. The heartbeat thread
-- sends it, with the report as plain text in ARGV[2]. If ARGV[3] is 1, the session ends too, so its tasks move at once.
local session = args[1]

local stored = call('HGET', CRASHES, session)
if stored then
  local note = cmsgpack.unpack(stored)
  note[3] = ARGV[2]
  call('HSET', CRASHES, session, cmsgpack.pack(note))
end
if ARGV[3] == '1' then
  call('HDEL', SESSIONS, session)
  call('HDEL', COMMITS, session)
  call('SREM', LEAVING, session)
end
return cmsgpack.pack(true)
