#!lua flags=allow-oom
-- Reads how full a shard is. For the home shard, workers get these figures from poll.lua.
--
-- Arguments: the `session`.
-- Reply: the bytes of `backlog`, `output` and dead letters, `room` as memory_left() gives it, and the job record's
--   `full_keys`.
-- Resend: it only reads.
--@memory
local session = Args.unpack(args)
check_session(session)
return cmsgpack.pack(Reply {
  backlog = job_number('backlog'),
  output = job_number('output'),
  room = memory_left(),
  dead_letter_bytes = job_number('deadLetterBytes'),
  full_keys = call('HGET', JOB, 'fullKeys') or '',
})
