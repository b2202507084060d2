#!lua flags=no-writes
-- Sizes key groups up. Memory is estimated from a few fields, and is 0 where the MEMORY command is forbidden.
local groups, state, dead_letters, indexes = unpack(args)
local sizes, may_ask = {}, true
for at, group in ipairs(groups) do
  local bytes = may_ask and redis.pcall('MEMORY', 'USAGE', table_key(group, state), 'SAMPLES', 32)
  if type(bytes) == 'table' then bytes, may_ask = 0, false end
  local timer_keys = 0
  for _, index in ipairs(indexes) do timer_keys = timer_keys + call('ZCARD', table_key(group, index)) end
  sizes[at] = { bytes or 0, call('HLEN', table_key(group, dead_letters)), timer_keys, call('XLEN', log_key('group:' .. group)) }
end
return cmsgpack.pack(sizes)
