#!lua flags=allow-oom
-- Reads the first entries of indexes; all of them for a limit of 0.
local session, requests = unpack(args)
check_session(session)

local answers = {}
for index, request in ipairs(requests) do
  local key = table_key(request[1], request[2])
  answers[index] = exists(key) and call('ZRANGE', key, 0, request[3] - 1, 'WITHSCORES') or {}
end
return cmsgpack.pack(answers)
