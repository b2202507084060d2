#!lua flags=allow-oom
-- Stores a worker's figures for the status. They are bounded, so they are also taken when Redis is full, which is when
-- they are needed most. Nothing here counts as a change, and a worker that has lost its session is simply ignored.
local session, report, shape, sample, checkpoints = unpack(args)
local MAX_SAMPLES, MAX_CHECKPOINTS, KEEP_MS = 300, 50, 7 * 24 * 3600 * 1000
if call('HEXISTS', SESSIONS, session) == 0 then return cmsgpack.pack({}) end

local instance = call('HGET', JOB, 'instance')
if call('HGET', FIGURES, '$instance') ~= instance then
  call('DEL', FIGURES, SAMPLES, CHECKPOINT_HISTORY)
  call('HSET', FIGURES, '$instance', instance)
end
call('HSET', FIGURES, session, report)
if shape then call('HSET', FIGURES, '$shape', shape) end

local function push(key, entries, limit)
  for _, entry in ipairs(entries) do
    -- In case this is sent a second time.
    call('LREM', key, 1, entry)
    call('LPUSH', key, entry)
  end
  call('LTRIM', key, 0, limit - 1)
  call('PEXPIRE', key, KEEP_MS)
end
if sample then push(SAMPLES, { sample }, MAX_SAMPLES) end
push(CHECKPOINT_HISTORY, checkpoints, MAX_CHECKPOINTS)
call('PEXPIRE', FIGURES, KEEP_MS)

-- The coordinator is given the other workers' reports, for the next sample.
local others = {}
if call('HGET', JOB, 'coordinator') == session then
  for _, field in ipairs(call('HKEYS', FIGURES)) do
    if field ~= session and string.sub(field, 1, 1) ~= '$' then
      if call('HEXISTS', SESSIONS, field) == 0 then
        call('HDEL', FIGURES, field)
      else
        others[#others + 1] = call('HGET', FIGURES, field)
      end
    end
  end
end
return cmsgpack.pack(others)
