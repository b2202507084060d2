-- Include: the body of send.lua and send-orders.lua. With `needs_room`, a full job or a full key takes nothing.

-- Returns a FullKey for each of `keys`, a list of FieldRequest, that is full.
local function full_among(keys)
  local found = {}
  for _, request in ipairs(keys) do
    local group, fields = FieldRequest.unpack(request)
    for _, field in ipairs(fields) do
      local hold = call('ZSCORE', table_key(group, FULL_KEYS), field)
      if hold then found[#found + 1] = FullKey { field = field, hold = tonumber(hold) } end
    end
  end
  return found
end

local function take_batch(needs_room)
  local client, serial, history, max_backlog_bytes, frames, last_reply_read, keys = Args.unpack(args)
  local SENDER_TTL_MS = '3600000'
  check_running()
  local job_history, halt, full, backlog, output, dead_letter_bytes, max_dead_letter_bytes, full_keys = unpack(
    call('HMGET', JOB, 'history', 'halt', 'full', 'backlog', 'output', 'deadLetterBytes', 'maxDeadLetterBytes', 'fullKeys'))
  if job_history ~= history then refuse('FENCED', 'the job has been restored') end
  local found = needs_room and full_keys and keys and full_among(keys) or {}
  local function reply(answer)
    return cmsgpack.pack(Reply { answer = answer, has_full_keys = full_keys ~= false, full_keys = found })
  end

  -- The key holds the serial number of the client's last batch, plus a half if that batch was dropped. A restore
  -- changes `history`, so the count starts anew.
  local sender = sender_key(client .. ':' .. history)
  local last = tonumber(call('GET', sender)) or 0
  if last == serial + 0.5 then return reply('dropped') end
  local is_new = serial > last
  if is_new then
    if halt and halt ~= '' then return reply('stopped') end
    if needs_room and full_keys and (not keys or #found > 0) then
      -- The client will send these messages in other batches, so an earlier try that is still on its way must fail.
      call('SET', sender, digits(serial) .. '.5', 'PX', SENDER_TTL_MS)
      return reply('dropped')
    end
    local has_no_room = full == '1' or tonumber(backlog) > max_backlog_bytes or tonumber(output) > max_backlog_bytes
      or (tonumber(dead_letter_bytes) or 0) > (tonumber(max_dead_letter_bytes) or math.huge)
    if needs_room and has_no_room then return reply('full') end
    append(frames)
    call('SET', sender, digits(serial), 'PX', SENDER_TTL_MS)
  end
  if last_reply_read then call('XTRIM', replies_key(client), 'MINID', last_reply_read) end
  return reply(is_new and 'taken' or 'repeated')
end
