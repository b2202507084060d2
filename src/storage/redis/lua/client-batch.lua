-- Appends a client's frames, once per serial number. A stopping job takes nothing, nor does a full one if `needs_room`.
local function take_batch(needs_room)
  local client, serial, history, max_bytes, frames, replies_read = unpack(args)
  local SENDER_TTL_MS = 3600000
  check_running()
  local job = call('HMGET', JOB, 'history', 'halt', 'full', 'backlog', 'output', 'deadLetterBytes', 'maxDeadLetterBytes')
  if job[1] ~= history then refuse('FENCED', 'the job has been restored') end

  local sender = sender_key(client .. ':' .. history)
  local is_new = serial > (tonumber(call('GET', sender)) or 0)
  if is_new then
    if job[2] and job[2] ~= '' then return cmsgpack.pack('stopped') end
    local has_no_room = job[3] == '1' or tonumber(job[4]) > max_bytes or tonumber(job[5]) > max_bytes
      or (tonumber(job[6]) or 0) > (tonumber(job[7]) or math.huge)
    if needs_room and has_no_room then return cmsgpack.pack('full') end
    append(frames)
    call('SET', sender, serial, 'PX', SENDER_TTL_MS)
  end
  if replies_read then call('XTRIM', replies_key(client), 'MINID', replies_read) end
  return cmsgpack.pack(is_new and 'taken' or 'repeated')
end
