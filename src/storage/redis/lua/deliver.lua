#!lua flags=allow-oom
--@barrier
-- Appends entries of another shard's relay log to this shard's mailboxes, each once by its number. The answer is the
-- stamp for the acknowledgement. It may run on a full Redis, because the acknowledgement frees as much.
local session, inbox, first, entries, stamp = unpack(args)
check_session(session)

local received = tonumber(call('HGET', POSITIONS, inbox)) or 0
if first > received + 1 then damaged('entry ' .. (received + 1) .. ' of ' .. inbox) end
if first + #entries - 1 > received then
  hear(stamp)
  call('HINCRBY', JOB, 'version', 1)
  for at = received - first + 2, #entries do append(entries[at]) end
  call('HSET', POSITIONS, inbox, first + #entries - 1)
end
return cmsgpack.pack({ job_number('shard'), job_number('epoch'), job_number('version') })
