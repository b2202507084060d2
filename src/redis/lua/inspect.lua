#!lua flags=no-writes
-- Reads the job record, whatever state the job is in, and counts the live workers.
local now, workers = now_ms(), 0
for _, expiry in ipairs(call('HVALS', SESSIONS)) do
  if tonumber(expiry) >= now then workers = workers + 1 end
end
return cmsgpack.pack({ now, workers, call('HMGET', JOB, unpack(args[1])) })
