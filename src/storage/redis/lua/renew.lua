#!lua flags=allow-oom
-- Renews a session if it still exists, or ends it, which frees all its leases at once and deletes its crash note.
--
-- Arguments: the `session`, and `lease_ms`, which is 0 to end it.
-- Reply: true.
-- Resend: renews or deletes again. It never brings back a session that has ended.
local session, lease_ms = Args.unpack(args)

if lease_ms == 0 then
  call('HDEL', SESSIONS, session)
  call('HDEL', COMMITS, session)
  call('SREM', LEAVING, session)
  call('HDEL', CRASHES, session)
elseif call('HEXISTS', SESSIONS, session) == 1 then
  call('HSET', SESSIONS, session, now_ms() + lease_ms)
end
return cmsgpack.pack(true)
