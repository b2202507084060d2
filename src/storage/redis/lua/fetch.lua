#!lua flags=allow-oom
--@batching
-- Reads fields of the groups' tables, for an owner or (with no session) for a client. It answers with one list for all
-- requests, which ends with the value that reaches `max_bytes`, if that is given.
local session, name, requests, max_bytes = unpack(args)
if session == '' then check_running() else check_session(session) end

local values, found, bytes, count = {}, 0, 0, 1
for _, request in ipairs(requests) do
  local key, fields, from = table_key(request[1], name), request[2], 1
  exists(key) -- A lost table must not pass for an empty one.
  while from <= #fields do
    local to, before = math.min(from + count - 1, #fields), bytes
    for _, value in ipairs(call('HMGET', key, unpack(fields, from, to))) do
      found = found + 1
      values[found] = value
      if value then bytes = bytes + #value end
      if max_bytes and bytes >= max_bytes then return cmsgpack.pack(values) end
    end
    from, count = to + 1, next_count(count, bytes - before)
  end
end
return cmsgpack.pack(values)
