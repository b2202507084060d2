#!lua flags=allow-oom
--@control
--@memory
-- Renews a session, evicts those that have expired, fills a vacant coordinator's role, and reads the job record.
local session, lease_ms, leaving, fields, may_coordinate = unpack(args)
check_session(session)

local now = now_ms()
call('HSET', SESSIONS, session, now + lease_ms)
evict_expired(now)
local coordinator = call('HGET', JOB, 'coordinator')
if leaving then
  call('SADD', LEAVING, session)
  if coordinator == session then call('HDEL', JOB, 'coordinator') end
elseif may_coordinate and (not coordinator or call('HEXISTS', SESSIONS, coordinator) == 0) then
  call('HSET', JOB, 'coordinator', session, 'step', 0)
  call('HINCRBY', JOB, 'term', 1)
end
local workers = call('HLEN', SESSIONS) - call('SCARD', LEAVING)
return cmsgpack.pack({ now, workers, memory_left(), call('HMGET', JOB, unpack(fields)) })
