#!lua flags=no-writes
-- Reads the job record and what workers have published, whatever state the job is in.
local now, sessions = now_ms(), {}
local is_current = call('HGET', FIGURES, '$instance') == call('HGET', JOB, 'instance')
local expiries = call('HGETALL', SESSIONS)
for at = 1, #expiries, 2 do
  if tonumber(expiries[at + 1]) >= now then sessions[#sessions + 1] = { expiries[at], call('HGET', FIGURES, expiries[at]) } end
end
return cmsgpack.pack({
  now,
  call('HMGET', JOB, unpack(args[1])),
  sessions,
  is_current and call('HGET', FIGURES, '$shape'),
  is_current and call('LRANGE', SAMPLES, 0, -1) or {},
  is_current and call('LRANGE', CHECKPOINT_HISTORY, 0, -1) or {},
})
