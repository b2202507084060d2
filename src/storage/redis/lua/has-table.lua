#!lua flags=allow-oom
-- Tells for each group whether it has this table. An owner that starts without one need not ask for any key of it.
local session, name, groups = unpack(args)
check_session(session)

local answers = {}
for index, group in ipairs(groups) do answers[index] = exists(table_key(group, name)) end
return cmsgpack.pack(answers)
