#!lua
-- Appends a client's frames, once per serial number. A full or stopping job takes nothing, and says so.
local client, serial, history, max_bytes, frames, replies_read = unpack(args)
local SENDER_TTL_MS = 3600000
check_running()
local job = call('HMGET', JOB, 'history', 'backlog', 'output', 'full', 'halt')
if job[1] ~= history then refuse('FENCED', 'the job has been restored') end

local sender = sender_key(client .. ':' .. history)
local is_new = serial > (tonumber(call('GET', sender)) or 0)
if is_new then
  if job[5] and job[5] ~= '' then return cmsgpack.pack('stopped') end
  if job[4] == '1' or tonumber(job[2]) > max_bytes or tonumber(job[3]) > max_bytes then return cmsgpack.pack('full') end
  append(frames)
  call('SET', sender, serial, 'PX', SENDER_TTL_MS)
end
if replies_read then call('XTRIM', replies_key(client), 'MINID', replies_read) end
return cmsgpack.pack(is_new and 'taken' or 'repeated')
