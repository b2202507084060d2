#!lua flags=allow-oom
-- Keeps a note for each session that holds tasks, and answers with the notes whose sessions are gone: a session that
-- ends in order deletes its note, so those have died. See crash-notes.ts. A client, with no session, changes nothing.
local session, own, settled = unpack(args)
-- A report that may still convict its suspect is kept for a day, since restarts can be minutes apart.
local KEPT_MS, REPORT_KEPT_MS, MAX_DEATHS = 3600000, 86400000, 1024
local is_worker = session ~= ''
if is_worker then check_session(session) end

if own then call('HSET', CRASHES, session, cmsgpack.pack({ 0, own, '', false })) end
for _, dead in ipairs(settled) do
  local stored = call('HGET', CRASHES, dead)
  if stored then
    local note = cmsgpack.unpack(stored)
    note[4] = true
    call('HSET', CRASHES, dead, cmsgpack.pack(note))
  end
end

local now, notes, deaths = now_ms(), call('HGETALL', CRASHES), {}
for at = 1, #notes, 2 do
  if call('HEXISTS', SESSIONS, notes[at]) == 0 then
    local note = cmsgpack.unpack(notes[at + 1])
    if note[1] == 0 then
      note[1] = now
      if is_worker then call('HSET', CRASHES, notes[at], cmsgpack.pack(note)) end
    end
    if note[1] >= now - ((note[3] ~= '' and not note[4]) and REPORT_KEPT_MS or KEPT_MS) then
      deaths[#deaths + 1] = { notes[at], note[1], note[2], note[3], note[4] }
    elseif is_worker then
      call('HDEL', CRASHES, notes[at])
    end
  end
end
table.sort(deaths, function(a, b) return a[2] > b[2] end)
while #deaths > MAX_DEATHS do
  local oldest = table.remove(deaths)
  if is_worker then call('HDEL', CRASHES, oldest[1]) end
end
return cmsgpack.pack({ now, deaths })
