#!lua flags=allow-oom
-- Adds to a session's crash note why its worker is about to die. The heartbeat thread sends it.
--
-- Arguments: the `session`, in the packed arguments of renew.lua; and as plain text, the `report` as JSON (empty to
--   withdraw an earlier one) and `ends_session`, which is '1' to end the session too, so that its tasks move at once.
-- Reply: true.
-- Resend: stores the same report again.
local session = Args.unpack(args)
local report, ends_session = Argv.unpack(ARGV)

local stored = call('HGET', CRASHES, session)
if stored then
  local note = cmsgpack.unpack(stored)
  note[CrashNote.report] = report
  call('HSET', CRASHES, session, cmsgpack.pack(note))
end
if ends_session == '1' then
  call('HDEL', SESSIONS, session)
  call('HDEL', COMMITS, session)
  call('SREM', LEAVING, session)
end
return cmsgpack.pack(true)
