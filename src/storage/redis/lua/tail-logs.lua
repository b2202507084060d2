#!lua flags=no-writes
--@batching
-- Answers like XREAD with a count, but stops once it has read `max_bytes`. A log is a task and a cursor.
local logs, max_entries, max_bytes = unpack(args)

local streams, bytes, count = {}, 0, 1
for _, log in ipairs(logs) do
  local key, last, entries = log_key(log[1]), '0-' .. digits(log[2]), {}
  while #entries < max_entries and bytes < max_bytes do
    local found, before = call('XRANGE', key, '(' .. last, '+', 'COUNT', math.min(count, max_entries - #entries)), bytes
    if #found == 0 then break end
    for _, entry in ipairs(found) do
      if bytes >= max_bytes then break end
      entries[#entries + 1], last, bytes = entry, entry[1], bytes + #entry[2][2]
    end
    count = next_count(count, bytes - before)
  end
  if #entries > 0 then streams[#streams + 1] = { key, entries } end
end
return cmsgpack.pack(streams)
