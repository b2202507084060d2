#!lua flags=allow-oom
-- One step of a scan over a table, answered as packed writes. Without a table, it lists the inventory instead.
local session, group, name, cursor = unpack(args)
check_session(session)

local epoch = job_number('epoch')
if not name then return cmsgpack.pack({ epoch, call('SMEMBERS', INVENTORY) }) end
local key = table_key(group, name)
local step = exists(key) and call(is_index(name) and 'ZSCAN' or 'HSCAN', key, cursor, 'COUNT', 1000) or { '0', {} }
return cmsgpack.pack({ epoch, step[1], cmsgpack.pack({ { name, step[2], {} } }) })
