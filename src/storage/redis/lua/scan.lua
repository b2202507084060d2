#!lua flags=allow-oom
--@batching
-- One step of a scan over a table, answered as packed writes. Without a table, it lists the inventory instead.
local session, group, name, cursor = unpack(args)
check_session(session)

local epoch = job_number('epoch')
if not name then return cmsgpack.pack({ epoch, call('SMEMBERS', INVENTORY) }) end
local key = table_key(group, name)
local MAX_BYTES, MAX_FIELDS = 256 * 1024, 4000
local found, count, bytes, step = {}, 0, 0, 1
if not exists(key) then cursor = '0' else
  repeat
    local piece, before = call(is_index(name) and 'ZSCAN' or 'HSCAN', key, cursor, 'COUNT', step), bytes
    cursor = piece[1]
    for _, text in ipairs(piece[2]) do
      count, bytes = count + 1, bytes + #text
      found[count] = text
    end
    step = next_count(step, bytes - before)
  until cursor == '0' or bytes >= MAX_BYTES or count >= 2 * MAX_FIELDS
end
return cmsgpack.pack({ epoch, cursor, cmsgpack.pack({ { name, found, {} } }) })
