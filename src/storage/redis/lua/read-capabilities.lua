#!lua flags=no-writes
-- Reads which code stored the job's definition, and what the code of each live session can run.
--
-- Arguments: `unless_code`, optional. If that is the fingerprint of the stored code, the sessions are left out.
-- Reply: the fingerprint `code`, and `sessions`, a list of SessionCapabilities with the capabilities as JSON.
-- Resend: it only reads.
local unless_code = Args.unpack(args)
local code, now, live = call('HGET', JOB, 'code') or '', now_ms(), {}
if code ~= unless_code then
  local sessions = call('HGETALL', SESSIONS)
  for at = 1, #sessions, 2 do
    local capabilities = tonumber(sessions[at + 1]) >= now and call('HGET', CAPABILITIES, sessions[at])
    if capabilities then live[#live + 1] = SessionCapabilities { session = sessions[at], capabilities = capabilities } end
  end
end
return cmsgpack.pack(Reply { code = code, sessions = live })
