-- The bytes left below maxmemory, or false without one. A script that may run on a full Redis has to ask.
-- True means that this server does not tell a script, and the caller has to find out: see memory.ts.
local function memory_left()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return true end
  local function figure(name) return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) end
  local limit, used = figure('maxmemory'), figure('used_memory')
  if not (limit and used) then return true end
  return limit > 0 and limit - used + (figure('mem_not_counted_for_evict') or 0)
end
