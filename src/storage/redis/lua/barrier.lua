-- The cut of a checkpoint in one shard. The coordinator asks for it, but a shard that hears from another one in a
-- later epoch cuts first, so that no shard's cut holds the effect of something that another shard's cut lacks.
-- Checks that these keys of the inventory exist, or by default all of them.
local function audit(keys)
  keys = keys or call('SMEMBERS', INVENTORY)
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

-- Raises the epoch, and records where every log and split stands and who owns it.
local function cut_unless_done(checkpoint)
  if checkpoint <= job_number('epoch') then return end
  audit()
  local job = call('HMGET', JOB, 'watermarks', 'splits', 'definition')
  local cut = {
    checkpoint, job_number('changes'), job_number('promised'), trim_all(), call('HGETALL', POSITIONS),
    call('HGETALL', LEASES), job[1], job[2], job[3],
  }
  call('HSET', JOB, 'epoch', checkpoint, 'held', checkpoint, 'cut', cmsgpack.pack(cut))
end

-- Remembers the latest version of each shard that this one has acted on. If a shard is ever found at a lower version,
-- it has lost writes that others depend on.
local function note_versions(versions)
  local stored = call('HGET', JOB, 'heard')
  local heard = stored and cmsgpack.unpack(stored) or {}
  for _, pair in ipairs(versions) do
    for at = #heard + 1, pair[1] + 1 do heard[at] = 0 end
    heard[pair[1] + 1] = math.max(heard[pair[1] + 1], pair[2])
  end
  call('HSET', JOB, 'heard', cmsgpack.pack(heard))
end

-- Comes before acting on a relayed entry or its acknowledgement. A stamp is a shard, its epoch and its version.
local function hear(stamp)
  cut_unless_done(stamp[2])
  note_versions({ { stamp[1], stamp[3] } })
end
