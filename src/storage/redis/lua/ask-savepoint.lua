#!lua flags=allow-oom
-- Leaves a request for a savepoint for the coordinator, unless it has one already or no worker would see it.
local id, request = unpack(args)
check_running()
local job = call('HMGET', JOB, 'savepoint', 'savepoints', 'savepointFailure', 'halt')
-- A request that is sent again may be under way, or even be over.
for at = 1, 3 do
  if job[at] and string.find(job[at], '"id":"' .. id .. '"', 1, true) then return cmsgpack.pack('taken') end
end
if job[4] == 'stopped' then return cmsgpack.pack('stopped') end

local now, is_manned = now_ms(), false
for _, expiry in ipairs(call('HVALS', SESSIONS)) do is_manned = is_manned or tonumber(expiry) > now end
if not is_manned then return cmsgpack.pack('unmanned') end
if job[1] and job[1] ~= '' then return cmsgpack.pack('busy') end
call('HSET', JOB, 'savepoint', request)
return cmsgpack.pack('taken')
