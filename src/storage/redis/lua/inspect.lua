#!lua flags=no-writes
-- Reads the job record, whatever state the job is in.
--
-- Arguments: the `fields` to read.
-- Reply: Redis's time `now`; the number of live `workers`; `leased_until`, the time at which the last session expires
--   (0 without one); and the fields' `values`.
-- Resend: it only reads.
local fields = Args.unpack(args)
local now, workers, leased_until = now_ms(), 0, 0
for _, expiry in ipairs(call('HVALS', SESSIONS)) do
  if tonumber(expiry) >= now then workers = workers + 1 end
  leased_until = math.max(leased_until, tonumber(expiry))
end
local values = call('HMGET', JOB, unpack(fields))
return cmsgpack.pack(Reply { now = now, workers = workers, leased_until = leased_until, values = values })
