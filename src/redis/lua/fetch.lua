#!lua flags=allow-oom
-- Reads fields of the groups' tables, for an owner or (with no session) for a client.
local session, name, requests = unpack(args)
if session == '' then check_running() else check_session(session) end

local answers = {}
for index, request in ipairs(requests) do
  local key, fields, values = table_key(request[1], name), request[2], {}
  if exists(key) then
    for from = 1, #fields, MAX_ARGUMENTS do
      local found = call('HMGET', key, unpack(fields, from, math.min(from + MAX_ARGUMENTS - 1, #fields)))
      if from == 1 then values = found else
        for at = 1, #found do values[from + at - 1] = found[at] end
      end
    end
  end
  answers[index] = values
end
return cmsgpack.pack(answers)
