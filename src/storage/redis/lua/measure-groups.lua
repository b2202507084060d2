#!lua flags=no-writes
-- Measures what Redis holds of key groups.
--
-- Arguments: the `groups`, the names of the `state_table` and the `dead_letter_table`, and the `indexes` of timers.
-- Reply: a GroupSize for each group. `state_bytes` is estimated from a few fields, and is 0 where MEMORY is forbidden.
-- Resend: it only reads.
local groups, state_table, dead_letter_table, indexes = Args.unpack(args)
local sizes, may_ask = {}, true
for at, group in ipairs(groups) do
  local bytes = may_ask and redis.pcall('MEMORY', 'USAGE', table_key(group, state_table), 'SAMPLES', 32)
  if type(bytes) == 'table' then bytes, may_ask = 0, false end
  local timer_keys = 0
  for _, index in ipairs(indexes) do timer_keys = timer_keys + call('ZCARD', table_key(group, index)) end
  sizes[at] = GroupSize {
    state_bytes = bytes or 0,
    dead_letters = call('HLEN', table_key(group, dead_letter_table)),
    timer_keys = timer_keys,
    frames = call('XLEN', log_key('group:' .. group)),
  }
end
return cmsgpack.pack(sizes)
