-- The bytes left below maxmemory, or false without one. A script that may run on a full Redis has to ask.
local function memory_left()
  local info = call('INFO', 'memory')
  local function figure(name) return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) or 0 end
  local limit = figure('maxmemory')
  return limit > 0 and limit - figure('used_memory') + figure('mem_not_counted_for_evict')
end
