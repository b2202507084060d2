#!lua flags=allow-oom
-- Removes what a shard holds of erased keys outside its tables and logs, and tells the workers of the erasure.
--
-- Arguments, both empty outside the home shard:
--   reports  The sessions whose metrics reports name an erased key.
--   deaths   The dead sessions whose crash notes name one.
-- Reply: true.
-- Resend: does the same again, which is harmless.
local reports, deaths = Args.unpack(args)
check_running()

-- Notices carry copies of small frames. Each is replaced by one without its frames and not just deleted, because a
-- worker that has yet to read it would find the entry only at its next sweep of the mailboxes.
for _, session in ipairs(call('HKEYS', SESSIONS)) do
  local key, stripped, has_frames = notices_key(session), {}, false
  for at, entry in ipairs(call('XRANGE', key, '-', '+')) do
    local _, fields = unpack(entry)
    local _, packed = unpack(fields)
    local additions = cmsgpack.unpack(packed)
    for _, addition in ipairs(additions) do
      if addition[Notice.frame] then addition[Notice.frame], has_frames = false, true end
    end
    stripped[at] = cmsgpack.pack(additions)
  end
  if has_frames then
    call('XTRIM', key, 'MAXLEN', 0)
    for _, packed in ipairs(stripped) do call('XADD', key, '*', 'f', packed) end
  end
end

in_batches('HDEL', METRICS, reports)
in_batches('HDEL', CRASHES, deaths)
if job_number('shard') == 0 then call('HINCRBY', JOB, 'erasures', 1) end
return cmsgpack.pack(true)
