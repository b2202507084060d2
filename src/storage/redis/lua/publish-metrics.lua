#!lua flags=allow-oom
-- Stores a worker's metrics for the job's status. Their size is bounded, so they are also taken when Redis is full,
-- which is when they are needed most. They are in no checkpoint, and a worker that has lost its session is ignored.
--
-- Arguments, all but the session as JSON:
--   session, report  The session, and its metrics report.
--   topology         Optional: the job's topology. It is stored under the field '$shape'.
--   sample           Optional: one more point for the charts of the whole job.
--   checkpoints      The attempts at checkpoints that have ended since the last call.
--   erasures         The job record's `erasures` when the worker last dropped erased keys. If that has changed since, the
--                    report may name one, and is not stored.
-- Reply: the job record's `erasures`, and for the coordinator the reports of the `others`, from which it makes the next
--   sample.
-- Resend: overwrites the report, and removes a sample or a checkpoint from its list before adding it again.
local session, report, topology, sample, checkpoints, erasures = Args.unpack(args)
local MAX_SAMPLES, MAX_CHECKPOINTS, KEEP_MS = 300, 50, 7 * 24 * 3600 * 1000
if call('HEXISTS', SESSIONS, session) == 0 then return cmsgpack.pack(Reply { erasures = erasures, others = {} }) end
local job_erasures = job_number('erasures')

local instance = call('HGET', JOB, 'instance')
if call('HGET', METRICS, '$instance') ~= instance then
  call('DEL', METRICS, SAMPLES, CHECKPOINT_HISTORY)
  call('HSET', METRICS, '$instance', instance)
end
if erasures == job_erasures then call('HSET', METRICS, session, report) end
if topology then call('HSET', METRICS, '$shape', topology) end

local function push(key, entries, limit)
  for _, entry in ipairs(entries) do
    call('LREM', key, 1, entry)
    call('LPUSH', key, entry)
  end
  call('LTRIM', key, 0, limit - 1)
  call('PEXPIRE', key, KEEP_MS)
end
if sample then push(SAMPLES, { sample }, MAX_SAMPLES) end
push(CHECKPOINT_HISTORY, checkpoints, MAX_CHECKPOINTS)
call('PEXPIRE', METRICS, KEEP_MS)

-- The coordinator also deletes the reports of sessions that have ended.
local others = {}
if call('HGET', JOB, 'coordinator') == session then
  for _, field in ipairs(call('HKEYS', METRICS)) do
    if field ~= session and string.sub(field, 1, 1) ~= '$' then
      if call('HEXISTS', SESSIONS, field) == 0 then
        call('HDEL', METRICS, field)
      else
        others[#others + 1] = call('HGET', METRICS, field)
      end
    end
  end
end
return cmsgpack.pack(Reply { erasures = job_erasures, others = others })
