#!lua flags=allow-oom
-- Reads the first entries of indexes, which are sorted sets.
--
-- Arguments: the `session`; `requests`, a list of IndexRequest, where a limit of 0 means all entries; and `max_bytes`.
-- Reply: for each request, members and scores in turn. The list ends after the index that reaches `max_bytes`.
-- Resend: it only reads.
local session, requests, max_bytes = Args.unpack(args)
check_session(session)

local answers, bytes = {}, 0
for index, request in ipairs(requests) do
  local group, name, limit = IndexRequest.unpack(request)
  local key = table_key(group, name)
  answers[index] = exists(key) and call('ZRANGE', key, 0, limit - 1, 'WITHSCORES') or {}
  for _, text in ipairs(answers[index]) do bytes = bytes + #text end
  if bytes >= max_bytes then break end
end
return cmsgpack.pack(answers)
