#!lua flags=no-writes
-- Reads the job record and what publish-metrics.lua has stored, whatever state the job is in.
--
-- Arguments: the `fields` of the job record to read.
-- Reply: Redis's time `now`; the fields' `values`; a SessionReport for each live session; and as JSON, the job's
--   `topology` and its latest `samples` and `checkpoints`, unless those are of an earlier instance of the job.
-- Resend: it only reads.
local fields = Args.unpack(args)
local now, sessions = now_ms(), {}
local is_current = call('HGET', METRICS, '$instance') == call('HGET', JOB, 'instance')
local expiries = call('HGETALL', SESSIONS)
for at = 1, #expiries, 2 do
  if tonumber(expiries[at + 1]) >= now then
    sessions[#sessions + 1] = SessionReport { session = expiries[at], report = call('HGET', METRICS, expiries[at]) }
  end
end
return cmsgpack.pack(Reply {
  now = now,
  values = call('HMGET', JOB, unpack(fields)),
  sessions = sessions,
  topology = is_current and call('HGET', METRICS, '$shape'),
  samples = is_current and call('LRANGE', SAMPLES, 0, -1) or {},
  checkpoints = is_current and call('LRANGE', CHECKPOINT_HISTORY, 0, -1) or {},
})
