#!lua
-- Appends messages from another job's sink to the mailboxes, and stores with them how far that sink has come. The
-- script lacks the flag `allow-oom`, so a Redis that is at its maxmemory refuses it.
--
-- Arguments:
--   history             The job record's `history` as the sender knows it. The messages are refused after a restore.
--   task                The name of the sender's position in this shard.
--   expected, position  The position that the sender has read, if there was one, and the one after these messages.
--   max_backlog_bytes   The job's limit on its backlog and on its output.
--   ignores_output      Whether to take the messages although the job is full of output, which waits for the sender.
--   frames              A list of LogFrame. If it is empty, the position is stored however full the job is.
--   keys                Optional: the cells that the frames are for, as a list of FieldRequest.
-- Reply: 'taken', 'full', 'stopped' while the job stops with a savepoint, 'overtaken' if another writer has moved the
--   position, 'name-keys' if some key is full and `keys` is missing, or 'key-full' with the `field` of such a key.
-- Resend: answers 'taken' and appends nothing, because the position is stored already.
local history, task, expected, position, max_backlog_bytes, ignores_output, frames, keys = Args.unpack(args)
local FULL_AND_WAITING = 2 -- See `Hold` in state/tables.ts. A full key that refuses makes dead letters itself.
local function reply(answer, field)
  return cmsgpack.pack(Reply { answer = answer, field = field or '' })
end

check_running()
local job_history, halt, full, backlog, output, dead_letter_bytes, max_dead_letter_bytes, full_keys = unpack(
  call('HMGET', JOB, 'history', 'halt', 'full', 'backlog', 'output', 'deadLetterBytes', 'maxDeadLetterBytes', 'fullKeys'))
if job_history ~= history then refuse('FENCED', 'the job has been restored') end
local stored = call('HGET', POSITIONS, task)
if stored == position then return reply('taken') end
if stored ~= expected then return reply('overtaken') end

if #frames > 0 then
  if halt and halt ~= '' then return reply('stopped') end
  if tonumber(backlog) > max_backlog_bytes
    or (tonumber(dead_letter_bytes) or 0) > (tonumber(max_dead_letter_bytes) or math.huge)
    or (not ignores_output and (full == '1' or tonumber(output) > max_backlog_bytes)) then
    return reply('full')
  end
  if full_keys and not keys then return reply('name-keys') end
  for _, request in ipairs(full_keys and keys or {}) do
    local group, fields = FieldRequest.unpack(request)
    for _, field in ipairs(fields) do
      local hold = tonumber(call('ZSCORE', table_key(group, FULL_KEYS), field))
      if hold == FULL_AND_WAITING then return reply('key-full', field) end
    end
  end
end

append(frames)
call('HSET', POSITIONS, task, position)
return reply('taken')
