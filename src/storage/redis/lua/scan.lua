#!lua flags=allow-oom
-- Reads the next part of a key group's table, for the base of a checkpoint.
--
-- Arguments: the `session`, the `group`, the table's `name`, and the `cursor` of HSCAN or ZSCAN, at first '0'.
-- Reply: the shard's `epoch`; the next `cursor`, which is '0' at the end; and what was found, as `writes`: a packed
--   list of TableWrite, ready to be stored.
-- Resend: it only reads.
--@read-count
local session, group, name, cursor = Args.unpack(args)
check_session(session)

local epoch = job_number('epoch')
local key = table_key(group, name)
local MAX_BYTES, MAX_FIELDS = 256 * 1024, 4000
local found, count, bytes, at_once = {}, 0, 0, 1
if not exists(key) then cursor = '0' else
  repeat
    local before = bytes
    local next_cursor, piece = unpack(call(is_index(name) and 'ZSCAN' or 'HSCAN', key, cursor, 'COUNT', at_once))
    cursor = next_cursor
    for _, text in ipairs(piece) do
      count, bytes = count + 1, bytes + #text
      found[count] = text
    end
    at_once = next_count(at_once, bytes - before)
  until cursor == '0' or bytes >= MAX_BYTES or count >= 2 * MAX_FIELDS
end
local writes = cmsgpack.pack({ TableWrite { name = name, values = found, deleted = {} } })
return cmsgpack.pack(Reply { epoch = epoch, cursor = cursor, writes = writes })
