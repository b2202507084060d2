#!lua flags=allow-oom
-- Appends entries of another shard's relay log to this shard's mailboxes. It may run on a full Redis, because the
-- acknowledgement frees as much memory in the sender.
--
-- Arguments:
--   session  The session that runs the relay.
--   inbox    The name under which this shard stores the number of the last entry that it has taken from that log.
--   first    The number of the first of `entries`.
--   entries  Consecutive entries, each a list of LogFrame.
--   stamp    The sender's Stamp on the last entry.
-- Reply: this shard's Stamp, for the acknowledgement.
-- Resend: entries up to the stored number are skipped.
--@barrier
local session, inbox, first, entries, stamp = Args.unpack(args)
check_session(session)

local received = tonumber(call('HGET', POSITIONS, inbox)) or 0
if first > received + 1 then damaged('entry ' .. (received + 1) .. ' of ' .. inbox) end
if first + #entries - 1 > received then
  observe_stamp(stamp)
  call('HINCRBY', JOB, 'version', 1)
  for at = received - first + 2, #entries do append(entries[at]) end
  call('HSET', POSITIONS, inbox, first + #entries - 1)
end
return cmsgpack.pack(Stamp { shard = job_number('shard'), epoch = job_number('epoch'), version = job_number('version') })
