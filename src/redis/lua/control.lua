-- Shared by the scripts that steer a job, which are off the path of a record.
local function evict_expired(now)
  local sessions = call('HGETALL', SESSIONS)
  for at = 1, #sessions, 2 do
    if tonumber(sessions[at + 1]) < now then
      call('HDEL', SESSIONS, sessions[at])
      call('HDEL', COMMITS, sessions[at])
      call('SREM', LEAVING, sessions[at])
    end
  end
end

-- Steps are numbered, so that one which is resent or arrives late has no effect.
local function is_new_step(step)
  if step <= job_number('step') then return false end
  call('HSET', JOB, 'step', step)
  return true
end

local function check_coordinator(session)
  check_session(session)
  if call('HGET', JOB, 'coordinator') ~= session then refuse('DEPOSED', 'this worker is not the coordinator') end
end

local function audit()
  local keys = call('SMEMBERS', INVENTORY)
  for from = 1, #keys, MAX_ARGUMENTS do
    local to = math.min(from + MAX_ARGUMENTS - 1, #keys)
    if call('EXISTS', unpack(keys, from, to)) < to - from + 1 then
      for at = from, to do exists(keys[at]) end
    end
  end
end

-- Returns task, cursor and last entry of every log.
local function trim_all()
  local cursors, logs = call('HGETALL', CURSORS), {}
  for at = 1, #cursors, 2 do
    local task, cursor = cursors[at], tonumber(cursors[at + 1])
    if task ~= '' then
      trim(task, cursor)
      logs[#logs + 1] = { task, cursor, cursor + call('XLEN', log_key(task)) }
    end
  end
  return logs
end
