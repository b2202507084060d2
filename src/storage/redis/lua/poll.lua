#!lua flags=allow-oom
-- Renews a session in the home shard, evicts expired sessions, elects the caller if there is no coordinator, and reads
-- the job record.
--
-- Arguments:
--   session, lease_ms  The session, and for how long to renew it.
--   is_leaving         Whether the session is handing its tasks over. A coordinator then gives up that role.
--   fields             The fields of the job record to read.
--   may_coordinate     Whether the worker's code can run the whole job, as a coordinator's must.
-- Reply: Redis's time `now`, the number of `workers` that are not leaving, `room` as memory_left() gives it, and the
--   fields' `values`.
-- Resend: it is just another poll. A session that is the coordinator already begins no new term.
--@coordination
--@memory
local session, lease_ms, is_leaving, fields, may_coordinate = Args.unpack(args)
check_session(session)

local now = now_ms()
call('HSET', SESSIONS, session, now + lease_ms)
evict_expired(now)
local coordinator = call('HGET', JOB, 'coordinator')
if is_leaving then
  call('SADD', LEAVING, session)
  if coordinator == session then call('HDEL', JOB, 'coordinator') end
elseif may_coordinate and (not coordinator or call('HEXISTS', SESSIONS, coordinator) == 0) then
  call('HSET', JOB, 'coordinator', session, 'step', 0)
  call('HINCRBY', JOB, 'term', 1)
end
local workers = call('HLEN', SESSIONS) - call('SCARD', LEAVING)
return cmsgpack.pack(Reply { now = now, workers = workers, room = memory_left(), values = call('HMGET', JOB, unpack(fields)) })
