#!lua flags=allow-oom
--@control
-- Everything that the coordinator decides on, as of one moment. Positions are left out if nothing has changed.
local session, known_changes, with_audit, sinks, fields = unpack(args)
check_coordinator(session)
if with_audit then audit() end

local outputs = {}
for index, task in ipairs(sinks) do
  local last = call('XREVRANGE', log_key(task), '+', '-', 'COUNT', 1)[1]
  local cursor = tonumber(call('HGET', CURSORS, task))
  outputs[index] = { cursor, last and tonumber(string.sub(last[1], 3)) or cursor, call('HGET', POSITIONS, task) }
end
local in_checkpoint = call('HGET', JOB, 'phase') ~= 'idle'
return cmsgpack.pack({
  call('HMGET', JOB, unpack(fields)),
  call('HKEYS', SESSIONS),
  call('SMEMBERS', LEAVING),
  outputs,
  job_number('changes') ~= known_changes and call('HGETALL', POSITIONS),
  in_checkpoint and call('HGETALL', LEASES) or {},
  in_checkpoint and call('HGETALL', REPORTS) or {},
})
