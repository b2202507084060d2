-- Include: the body of send.lua and send-orders.lua. With `needs_room`, a full job takes nothing.
local function take_batch(needs_room)
  local client, serial, history, max_backlog_bytes, frames, last_reply_read = Args.unpack(args)
  local SENDER_TTL_MS = 3600000
  check_running()
  local job_history, halt, full, backlog, output, dead_letter_bytes, max_dead_letter_bytes =
    unpack(call('HMGET', JOB, 'history', 'halt', 'full', 'backlog', 'output', 'deadLetterBytes', 'maxDeadLetterBytes'))
  if job_history ~= history then refuse('FENCED', 'the job has been restored') end

  -- The key holds the serial number of the client's last batch. A restore changes `history`, so the count starts anew.
  local sender = sender_key(client .. ':' .. history)
  local is_new = serial > (tonumber(call('GET', sender)) or 0)
  if is_new then
    if halt and halt ~= '' then return cmsgpack.pack('stopped') end
    local has_no_room = full == '1' or tonumber(backlog) > max_backlog_bytes or tonumber(output) > max_backlog_bytes
      or (tonumber(dead_letter_bytes) or 0) > (tonumber(max_dead_letter_bytes) or math.huge)
    if needs_room and has_no_room then return cmsgpack.pack('full') end
    append(frames)
    call('SET', sender, serial, 'PX', SENDER_TTL_MS)
  end
  if last_reply_read then call('XTRIM', replies_key(client), 'MINID', last_reply_read) end
  return cmsgpack.pack(is_new and 'taken' or 'repeated')
end
