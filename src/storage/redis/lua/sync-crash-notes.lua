#!lua flags=allow-oom
-- Stores a session's crash note, and lists the notes of sessions that have died. A session that ends in order deletes
-- its note, so a note without a session stands for a death. Old notes are deleted. See crash-notes.ts.
--
-- Arguments:
--   session   The caller's session, or '' for a client, which only reads.
--   own_note  Optional: the caller's note, as JSON.
--   settled   Dead sessions whose suspected record has become a dead letter.
-- Reply: Redis's time `now`, and `deaths`, a list of Death, newest first.
-- Resend: stores the same note and marks again. A death keeps the time at which it was first found.
local session, own_note, settled = Args.unpack(args)
-- A report whose suspect is not settled is kept for a day, since restarts can be minutes apart.
local KEPT_MS, REPORT_KEPT_MS, MAX_DEATHS = 3600000, 86400000, 1024
local is_worker = session ~= ''
if is_worker then check_session(session) end

if own_note then
  call('HSET', CRASHES, session, cmsgpack.pack(CrashNote { found_at = 0, note = own_note, report = '', is_settled = false }))
end
for _, dead in ipairs(settled) do
  local stored = call('HGET', CRASHES, dead)
  if stored then
    local crash = cmsgpack.unpack(stored)
    crash[CrashNote.is_settled] = true
    call('HSET', CRASHES, dead, cmsgpack.pack(crash))
  end
end

local now, notes, deaths = now_ms(), call('HGETALL', CRASHES), {}
for at = 1, #notes, 2 do
  local owner = notes[at]
  if call('HEXISTS', SESSIONS, owner) == 0 then
    local crash = cmsgpack.unpack(notes[at + 1])
    if crash[CrashNote.found_at] == 0 then
      crash[CrashNote.found_at] = now
      if is_worker then call('HSET', CRASHES, owner, cmsgpack.pack(crash)) end
    end
    local found_at, note, report, is_settled = CrashNote.unpack(crash)
    if found_at >= now - ((report ~= '' and not is_settled) and REPORT_KEPT_MS or KEPT_MS) then
      deaths[#deaths + 1] = Death { session = owner, found_at = found_at, note = note, report = report, is_settled = is_settled }
    elseif is_worker then
      call('HDEL', CRASHES, owner)
    end
  end
end
table.sort(deaths, function(a, b) return a[Death.found_at] > b[Death.found_at] end)
while #deaths > MAX_DEATHS do
  local oldest = table.remove(deaths)
  if is_worker then call('HDEL', CRASHES, oldest[Death.session]) end
end
return cmsgpack.pack(Reply { now = now, deaths = deaths })
