#!lua flags=allow-oom
-- Reads fields of one table in several key groups.
--
-- Arguments: the `session`, or '' for a client; the table's `name`; `requests`, a list of FieldRequest; and an optional
--   `max_bytes`.
-- Reply: one list of values for all requests, with false for a missing field. It ends with the value that reaches
--   `max_bytes`.
-- Resend: it only reads.
--@read-count
local session, name, requests, max_bytes = Args.unpack(args)
if session == '' then check_running() else check_session(session) end

local values, found, bytes, count = {}, 0, 0, 1
for _, request in ipairs(requests) do
  local group, fields = FieldRequest.unpack(request)
  local key, from = table_key(group, name), 1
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
