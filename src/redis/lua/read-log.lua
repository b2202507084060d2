#!lua flags=allow-oom
-- Reads consecutive entries of logs, up to about `max_bytes` in all. A request is task, first entry and last entry.
local session, requests, max_bytes = unpack(args)
check_session(session)

local entries, bytes = {}, 0
for _, request in ipairs(requests) do
  local task, number, last = unpack(request)
  while number <= last and bytes < max_bytes do
    local found = call('XRANGE', log_key(task), '0-' .. number, '0-' .. last, 'COUNT', 16)
    if #found == 0 or found[1][1] ~= '0-' .. number then
      if number > tonumber(call('HGET', CURSORS, task) or 0) then damaged('entry ' .. number .. ' of ' .. task) end
      refuse('TRIMMED', 'entry ' .. number .. ' of ' .. task .. ' has been trimmed')
    end
    for _, entry in ipairs(found) do
      if entry[1] ~= '0-' .. number then break end
      entries[#entries + 1] = { task, number, entry[2][2] }
      bytes, number = bytes + #entry[2][2], number + 1
    end
  end
end
return cmsgpack.pack(entries)
