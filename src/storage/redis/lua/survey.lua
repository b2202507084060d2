#!lua flags=allow-oom
-- Reads everything in one shard that the coordinator decides on, as of one moment.
--
-- Arguments:
--   session, term  The coordinator and its term.
--   known_changes  The record's `changes` at the last survey. If it is the same, positions are left out.
--   with_audit     Whether to check that a sample of the inventory's keys exists.
--   in_checkpoint  Whether a checkpoint is under way, which needs the leases and the workers' reports.
--   logs           The output logs and relay logs to look at.
--   fields         The fields of the job record to read.
--   watched        Optional: the only tasks whose positions are wanted.
--   retiring       Splits of which the coordinator must know whether a session still holds them.
-- Reply: the fields' `values`; all `sessions`, and those `leaving`; a LogState for each of `logs`; `positions` (or
--   false), `leases` and `reports`, each as names and values in turn; and the tasks of `retiring` that are `held`.
-- Resend: its only write is to note a new term, which happens once.
--@barrier
--@coordination
local session, term, known_changes, with_audit, in_checkpoint, logs, fields, watched, retiring = Args.unpack(args)
check_coordinator(session, term)
-- There can be a key for each operator in each key group, which is too many to check every second. A cut checks them
-- all.
if with_audit then audit(call('SRANDMEMBER', INVENTORY, MAX_ARGUMENTS)) end

local log_states = {}
for index, task in ipairs(logs) do
  local cursor = tonumber(call('HGET', CURSORS, task))
  local newest = unpack(call('XREVRANGE', log_key(task), '+', '(0-' .. cursor, 'COUNT', 1))
  local newest_id = newest and unpack(newest)
  local last = newest_id and tonumber(string.sub(newest_id, 3)) or cursor
  log_states[index] = LogState { cursor = cursor, last = last, position = call('HGET', POSITIONS, task) }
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
for _, task in ipairs(retiring) do
  if is_held(task) then held[#held + 1] = task end
end
return cmsgpack.pack(Reply {
  values = call('HMGET', JOB, unpack(fields)),
  sessions = call('HKEYS', SESSIONS),
  leaving = call('SMEMBERS', LEAVING),
  logs = log_states,
  positions = job_number('changes') ~= known_changes and positions(),
  leases = in_checkpoint and call('HGETALL', LEASES) or {},
  reports = in_checkpoint and call('HGETALL', REPORTS) or {},
  held = held,
})
