#!lua flags=allow-oom
-- Reads the first entries of indexes; all of them for a limit of 0. It stops after the index that reaches `max_bytes`.
local session, requests, max_bytes = unpack(args)
check_session(session)

local answers, bytes = {}, 0
for index, request in ipairs(requests) do
  local key = table_key(request[1], request[2])
  answers[index] = exists(key) and call('ZRANGE', key, 0, request[3] - 1, 'WITHSCORES') or {}
  for _, text in ipairs(answers[index]) do bytes = bytes + #text end
  if bytes >= max_bytes then break end
end
return cmsgpack.pack(answers)
