#!lua flags=allow-oom
-- Reads consecutive entries of logs. An entry that is missing after its log's cursor marks the job as damaged. One that
-- is missing at or before the cursor is refused with TRIMMED.
--
-- Arguments: the `session`; `requests`, a list of LogRequest, each from `first` to `last` inclusive; and `max_bytes`.
-- Reply: a list of LogEntry, which ends with the entry that reaches `max_bytes`.
-- Resend: it only reads.
--@read-count
local session, requests, max_bytes = Args.unpack(args)
check_session(session)

local entries, bytes, count = {}, 0, 1
for _, request in ipairs(requests) do
  local task, first, last = LogRequest.unpack(request)
  local number = first
  while number <= last and bytes < max_bytes do
    local found, before = call('XRANGE', log_key(task), '0-' .. number, '0-' .. last, 'COUNT', count), bytes
    if #found == 0 or id_and_frame(found[1]) ~= '0-' .. number then
      if number > tonumber(call('HGET', CURSORS, task) or 0) then damaged('entry ' .. number .. ' of ' .. task) end
      refuse('TRIMMED', 'entry ' .. number .. ' of ' .. task .. ' has been trimmed')
    end
    for _, entry in ipairs(found) do
      local id, frame = id_and_frame(entry)
      if id ~= '0-' .. number or bytes >= max_bytes then break end
      entries[#entries + 1] = LogEntry { task = task, number = number, frame = frame }
      bytes, number = bytes + #frame, number + 1
    end
    count = next_count(count, bytes - before)
  end
end
return cmsgpack.pack(entries)
