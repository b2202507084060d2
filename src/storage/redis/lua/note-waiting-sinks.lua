#!lua flags=allow-oom
-- Adds to the sink lanes of other jobs that wait, directly or through further jobs, for this job to have room. Each
-- note expires. Times are given as what is left, because the jobs may be on servers with different clocks.
--
-- Arguments: the job's `instance`, and `lanes` to add, a list of names and milliseconds in turn. It may be empty.
-- Reply: all lanes that wait, in the same form.
-- Resend: the notes last a little longer.
local instance, lanes = Args.unpack(args)
local KEY_TTL_MS = 60000
local key, now = sender_key('waiting:' .. instance), now_ms()
for at = 1, #lanes, 2 do call('ZADD', key, 'GT', digits(now + lanes[at + 1]), lanes[at]) end
if #lanes > 0 then call('PEXPIRE', key, KEY_TTL_MS) end
call('ZREMRANGEBYSCORE', key, '-inf', digits(now))
local waiting = call('ZRANGE', key, 0, -1, 'WITHSCORES')
for at = 2, #waiting, 2 do waiting[at] = waiting[at] - now end
return cmsgpack.pack(waiting)
