#!lua flags=no-writes
-- The fingerprint of the code that stored the definition and, unless that is the caller's, what each live session can run.
local code, now, crew = call('HGET', JOB, 'code') or '', now_ms(), {}
if code ~= args[1] then
  local sessions = call('HGETALL', SESSIONS)
  for at = 1, #sessions, 2 do
    local abilities = tonumber(sessions[at + 1]) >= now and call('HGET', ABILITIES, sessions[at])
    if abilities then crew[#crew + 1] = { sessions[at], abilities } end
  end
end
return cmsgpack.pack({ code, crew })
