-- Include: for scripts with the flag `allow-oom`, which Redis does not refuse when it is full.

-- Returns the bytes left below maxmemory (negative past it), or false if there is no limit. Returns true if this server
-- does not tell a script, and the caller has to find out: see memory.ts.
local function memory_left()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return true end
  local function info_number(name) return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) end
  local limit, used = info_number('maxmemory'), info_number('used_memory')
  if not (limit and used) then return true end
  return limit > 0 and limit - used + (info_number('mem_not_counted_for_evict') or 0)
end
