#!lua flags=no-writes
-- Reads the entries after the cursors of logs, like XREAD with a count, but can stop at a size. It is not fenced.
--
-- Arguments: `logs`, a list of LogCursor; `max_entries` for each log; and `max_bytes` for all together.
-- Reply: in the form of XREAD's. It ends with the entry that reaches `max_bytes`.
-- Resend: it only reads.
--@read-count
local logs, max_entries, max_bytes = Args.unpack(args)

local streams, bytes, count = {}, 0, 1
for _, log in ipairs(logs) do
  local task, cursor = LogCursor.unpack(log)
  local key, last, entries = log_key(task), '0-' .. digits(cursor), {}
  while #entries < max_entries and bytes < max_bytes do
    local found, before = call('XRANGE', key, '(' .. last, '+', 'COUNT', math.min(count, max_entries - #entries)), bytes
    if #found == 0 then break end
    for _, entry in ipairs(found) do
      if bytes >= max_bytes then break end
      local id, frame = id_and_frame(entry)
      entries[#entries + 1], last, bytes = entry, id, bytes + #frame
    end
    count = next_count(count, bytes - before)
  end
  if #entries > 0 then streams[#streams + 1] = { key, entries } end
end
return cmsgpack.pack(streams)
