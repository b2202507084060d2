#!lua flags=allow-oom
--@batching
-- Reads consecutive entries of logs, up to about `max_bytes` in all. A request is task, first entry and last entry.
local session, requests, max_bytes = unpack(args)
check_session(session)

local entries, bytes, count = {}, 0, 1
for _, request in ipairs(requests) do
  local task, number, last = unpack(request)
  while number <= last and bytes < max_bytes do
    local found, before = call('XRANGE', log_key(task), '0-' .. number, '0-' .. last, 'COUNT', count), bytes
    if #found == 0 or found[1][1] ~= '0-' .. number then
      if number > tonumber(call('HGET', CURSORS, task) or 0) then damaged('entry ' .. number .. ' of ' .. task) end
      refuse('TRIMMED', 'entry ' .. number .. ' of ' .. task .. ' has been trimmed')
    end
    for _, entry in ipairs(found) do
      if entry[1] ~= '0-' .. number or bytes >= max_bytes then break end
      entries[#entries + 1] = { task, number, entry[2][2] }
      bytes, number = bytes + #entry[2][2], number + 1
    end
    count = next_count(count, bytes - before)
  end
end
return cmsgpack.pack(entries)
