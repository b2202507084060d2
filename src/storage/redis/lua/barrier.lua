-- Include: the cut of a checkpoint in one shard, and the stamps that keep the cuts of all shards consistent.
-- The coordinator asks for the cut. But a shard that gets a relay entry or an acknowledgement from a later epoch cuts
-- before it acts on it, as with a Flink barrier, so no shard's cut holds the effect of something that another's lacks.

-- Marks the job as damaged if any of these keys of the inventory is missing. By default it checks the whole inventory.
local function audit(keys)
  keys = keys or call('SMEMBERS', INVENTORY)
  for from = 1, #keys, MAX_ARGUMENTS do
    local to = math.min(from + MAX_ARGUMENTS - 1, #keys)
    if call('EXISTS', unpack(keys, from, to)) < to - from + 1 then
      for at = from, to do exists(keys[at]) end
    end
  end
end

-- Trims every log up to its cursor, and returns the LogRange of what is left in each.
local function trim_all()
  local cursors, logs = call('HGETALL', CURSORS), {}
  for at = 1, #cursors, 2 do
    local task, cursor = cursors[at], tonumber(cursors[at + 1])
    if task ~= '' then
      trim(task, cursor)
      logs[#logs + 1] = LogRange { task = task, cursor = cursor, last = cursor + call('XLEN', log_key(task)) }
    end
  end
  return logs
end

-- Raises the epoch, and stores in the job record where every log and split stands and which session owns it.
-- `held` stops commits from trimming log entries that the checkpoint has yet to upload.
local function cut_unless_done(checkpoint)
  if checkpoint <= job_number('epoch') then return end
  audit()
  local watermarks, splits, definition = unpack(call('HMGET', JOB, 'watermarks', 'splits', 'definition'))
  local cut = Cut {
    checkpoint = checkpoint,
    changes = job_number('changes'),
    promised = job_number('promised'),
    logs = trim_all(),
    positions = call('HGETALL', POSITIONS),
    leases = call('HGETALL', LEASES),
    watermarks = watermarks,
    splits = splits,
    definition = definition,
  }
  call('HSET', JOB, 'epoch', checkpoint, 'held', checkpoint, 'cut', cmsgpack.pack(cut))
end

-- Stores in `heard`, a list indexed by shard, the highest version of each shard that this shard has acted on. A
-- recovery that finds a shard at a lower version knows that it has lost writes on which others depend.
local function note_versions(versions)
  local stored = call('HGET', JOB, 'heard')
  local heard = stored and cmsgpack.unpack(stored) or {}
  for _, seen in ipairs(versions) do
    local shard, version = ShardVersion.unpack(seen)
    for at = #heard + 1, shard + 1 do heard[at] = 0 end
    heard[shard + 1] = math.max(heard[shard + 1], version)
  end
  call('HSET', JOB, 'heard', cmsgpack.pack(heard))
end

-- Must be called before acting on a relay entry or its acknowledgement, with the stamp of the shard that sent it.
local function observe_stamp(stamp)
  local shard, epoch, version = Stamp.unpack(stamp)
  cut_unless_done(epoch)
  note_versions({ ShardVersion { shard = shard, version = version } })
end
