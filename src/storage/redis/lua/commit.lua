#!lua flags=allow-oom
--@barrier
--@memory
-- Applies everything that a worker has done in one shard since its last commit, and takes and gives up leases.
-- It may run on a full Redis, because draining the mailboxes is what frees memory.
local session, number, captured_epoch, advances, frames, replies, release, acquire, checks_memory = unpack(args)
local REPLIES_TTL_MS = '600000'

check_session(session)
local last, epoch = string.match(call('HGET', COMMITS, session) or '', '(%d+) (%d+)')
last = tonumber(last) or 0

if number ~= last then
  if number ~= last + 1 then refuse('FENCED', 'commit ' .. number .. ' does not follow commit ' .. last) end
  local tasks = {}
  for at, advance in ipairs(advances) do tasks[at] = advance[1] end
  for at, holder in ipairs(fields_of(LEASES, tasks)) do
    if holder ~= session then refuse('FENCED', 'this worker does not hold ' .. tasks[at]) end
  end

  for _, advance in ipairs(advances) do
    if advance[6] then hear(advance[6]) end
  end
  call('HINCRBY', JOB, 'version', '1')
  local job = call('HMGET', JOB, 'epoch', 'held', 'history')
  epoch = job[1]
  -- What was in flight at a cut stays until its owner has a copy.
  local may_trim = captured_epoch >= (tonumber(job[2]) or 0)
  local backlog, output, changed, cursors, positions = 0, 0, false, {}, {}
  for _, advance in ipairs(advances) do
    local task, cursor, position, bytes, writes = unpack(advance)
    if cursor then
      local at = #cursors
      cursors[at + 1], cursors[at + 2] = task, digits(cursor)
      if may_trim then trim(task, cursor) end
    end
    if position then
      local at = #positions
      positions[at + 1], positions[at + 2] = task, position
    end
    if writes then apply_writes(string.sub(task, 7), writes) end
    if is_output(task) then
      output = output + bytes
    else
      backlog, changed = backlog + bytes, true
    end
  end
  in_batches('HSET', CURSORS, cursors)
  in_batches('HSET', POSITIONS, positions)
  if backlog ~= 0 then call('HINCRBY', JOB, 'backlog', backlog) end
  if output ~= 0 then call('HINCRBY', JOB, 'output', output) end
  if changed then call('HINCRBY', JOB, 'changes', '1') end
  append(frames)
  for _, reply in ipairs(replies) do
    call('XADD', replies_key(reply[1]), '*', 'f', reply[2], 'h', job[3])
    call('PEXPIRE', replies_key(reply[1]), REPLIES_TTL_MS)
  end
  for _, task in ipairs(release) do
    if call('HGET', LEASES, task) == session then call('HDEL', LEASES, task) end
  end
  for _, task in ipairs(acquire) do
    local holder = call('HGET', LEASES, task)
    if not holder or call('HEXISTS', SESSIONS, holder) == 0 then call('HSET', LEASES, task, session) end
  end
  call('HSET', COMMITS, session, digits(number) .. ' ' .. epoch)
end

local acquired = {}
for _, task in ipairs(acquire) do
  if call('HGET', LEASES, task) == session then
    acquired[#acquired + 1] = { task, tonumber(call('HGET', CURSORS, task)) or 0, call('HGET', POSITIONS, task) }
  end
end
local levels = call('HMGET', JOB, 'backlog', 'output')
local room = checks_memory and memory_left()
return cmsgpack.pack({ tonumber(epoch), tonumber(levels[1]), tonumber(levels[2]), room, acquired })
