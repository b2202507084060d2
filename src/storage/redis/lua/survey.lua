#!lua flags=allow-oom
--@barrier
--@control
-- Everything in one shard that the coordinator decides on, as of one moment. Positions are left out if nothing has changed.
-- With `watched`, only the positions of those tasks are given. Of `leaving`, it returns the tasks that a session holds.
local session, term, known_changes, with_audit, in_checkpoint, logs, fields, watched, leaving = unpack(args)
check_coordinator(session, term)
-- There can be a key for each step in each key group, which is too many to check every second. A cut checks them all.
if with_audit then audit(call('SRANDMEMBER', INVENTORY, MAX_ARGUMENTS)) end

local ranges = {}
for index, task in ipairs(logs) do
  local cursor = tonumber(call('HGET', CURSORS, task))
  local last = call('XREVRANGE', log_key(task), '+', '(0-' .. cursor, 'COUNT', 1)[1]
  ranges[index] = { cursor, last and tonumber(string.sub(last[1], 3)) or cursor, call('HGET', POSITIONS, task) }
end

local function positions()
  if not watched then return call('HGETALL', POSITIONS) end
  local flat = {}
  for at, position in ipairs(fields_of(POSITIONS, watched)) do
    if position then
      local last = #flat
      flat[last + 1], flat[last + 2] = watched[at], position
    end
  end
  return flat
end

local held = {}
for _, task in ipairs(leaving) do
  if is_held(task) then held[#held + 1] = task end
end
return cmsgpack.pack({
  call('HMGET', JOB, unpack(fields)),
  call('HKEYS', SESSIONS),
  call('SMEMBERS', LEAVING),
  ranges,
  job_number('changes') ~= known_changes and positions(),
  in_checkpoint and call('HGETALL', LEASES) or {},
  in_checkpoint and call('HGETALL', REPORTS) or {},
  held,
})
