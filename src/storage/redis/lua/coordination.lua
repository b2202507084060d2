-- Include: sessions, terms and step numbers, for the scripts that steer a job. No record passes through these.

-- Ends a session. Its leases stay in the hash, but a lease counts only while its session exists.
local function evict(session)
  call('HDEL', SESSIONS, session)
  call('HDEL', COMMITS, session)
  call('SREM', LEAVING, session)
end

-- Sessions expire only in the home shard. The coordinator passes those evictions on to the other shards.
local function evict_expired(now)
  local sessions = call('HGETALL', SESSIONS)
  for at = 1, #sessions, 2 do
    if tonumber(sessions[at + 1]) < now then evict(sessions[at]) end
  end
end

local function is_held(task)
  local holder = call('HGET', LEASES, task)
  return holder and call('HEXISTS', SESSIONS, holder) == 1
end

-- The writes of a coordinator or a recovery are numbered, so that one which is resent or arrives late has no effect.
local function is_new_step(step)
  if step <= job_number('step') then return false end
  call('HSET', JOB, 'step', step)
  return true
end

-- The home shard elects the coordinator and numbers its term. Other shards obey the highest term that they have seen.
local function check_coordinator(session, term)
  check_session(session)
  local known = job_number('term')
  if term < known or (job_number('shard') == 0 and call('HGET', JOB, 'coordinator') ~= session) then
    refuse('DEPOSED', 'this worker is not the coordinator')
  end
  if term > known then call('HSET', JOB, 'term', term, 'step', 0) end
end
