#!lua flags=allow-oom
-- Stores a client's request for a savepoint in the job record, where the coordinator finds it.
--
-- Arguments: the request's `id`, and the `request` as JSON.
-- Reply: 'taken'; or 'stopped' if the job has stopped, 'no-workers' if no worker would see the request, or 'busy' if
--   another request is under way.
-- Resend: answers 'taken' without a write, because the id is found in the pending request or in its outcome.
local id, request = Args.unpack(args)
check_running()
local pending, savepoints, failure, halt = unpack(call('HMGET', JOB, 'savepoint', 'savepoints', 'savepointFailure', 'halt'))
local function has_id(json) return json and string.find(json, '"id":"' .. id .. '"', 1, true) end
if has_id(pending) or has_id(savepoints) or has_id(failure) then return cmsgpack.pack('taken') end
if halt == 'stopped' then return cmsgpack.pack('stopped') end

local now, has_worker = now_ms(), false
for _, expiry in ipairs(call('HVALS', SESSIONS)) do has_worker = has_worker or tonumber(expiry) > now end
if not has_worker then return cmsgpack.pack('no-workers') end
if pending and pending ~= '' then return cmsgpack.pack('busy') end
call('HSET', JOB, 'savepoint', request)
return cmsgpack.pack('taken')
