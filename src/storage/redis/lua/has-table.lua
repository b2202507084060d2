#!lua flags=allow-oom
-- Tells which key groups have a table. The owner of a group that has no state table need not ask Redis for any key.
--
-- Arguments: the `session`, the table's `name`, and the `groups`.
-- Reply: true or false for each group.
-- Resend: it only reads.
local session, name, groups = Args.unpack(args)
check_session(session)

local answers = {}
for index, group in ipairs(groups) do answers[index] = exists(table_key(group, name)) end
return cmsgpack.pack(answers)
