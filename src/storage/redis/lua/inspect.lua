#!lua flags=no-writes
-- Reads the job record, whatever state the job is in, and counts the live workers.
local now, workers, leased_until = now_ms(), 0, 0
for _, expiry in ipairs(call('HVALS', SESSIONS)) do
  if tonumber(expiry) >= now then workers = workers + 1 end
  leased_until = math.max(leased_until, tonumber(expiry))
end
return cmsgpack.pack({ now, workers, leased_until, call('HMGET', JOB, unpack(args[1])) })
