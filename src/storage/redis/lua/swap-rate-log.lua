#!lua flags=allow-oom
-- Replaces the log of an operator's job-wide rate limit, if it is still as the worker last saw it. It may run on a full
-- Redis, because the attempts that it allows are what drains the backlog.
--
-- Arguments: the `session`, the `operator`, the `expected` log (empty for none), the new `log`, and its `ttl_ms`.
-- Reply: `is_swapped`, and the `log` that Redis holds now.
-- Resend: is not swapped, so the worker reserves again, and the starts of the first try go unused.
local session, operator, expected, log, ttl_ms = Args.unpack(args)
check_session(session)
local held = call('GET', rate_key(operator)) or ''
if held == expected then call('SET', rate_key(operator), log, 'PX', digits(ttl_ms)) end
return cmsgpack.pack(Reply { is_swapped = held == expected, log = held == expected and log or held })
