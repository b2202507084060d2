#!lua flags=allow-oom
-- Stores the job's limit on the bytes of dead letters, and corrects the shard's counts of them (see prelude.lua).
--
-- Arguments: the `session`; `max_bytes`, the limit; and the shard's key groups, from `first` up to but not including
--   `stop`.
-- Reply: true, or false if it has corrected as many groups as one call may, and must be called again.
-- Resend: a count that is right is left alone.
local session, max_bytes, first, stop = Args.unpack(args)
local MAX_RECOUNTS = 32
check_session(session)
call('HSET', JOB, 'maxDeadLetterBytes', digits(max_bytes))

local groups, recounts = {}, 0
for group = first, stop - 1 do groups[#groups + 1] = group end
-- A restore with other key groups or shards leaves counts of groups that are no longer here.
for _, field in ipairs(call('HKEYS', JOB)) do
  local group = tonumber(string.match(field, '^letters:(%d+)$'))
  if group and (group < first or group >= stop) then groups[#groups + 1] = group end
end
for _, group in ipairs(groups) do
  local _, was_recounted = letter_bytes(group)
  if was_recounted then recounts = recounts + 1 end
  if recounts == MAX_RECOUNTS then return cmsgpack.pack(false) end
end
return cmsgpack.pack(true)
