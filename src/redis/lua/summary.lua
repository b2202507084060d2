#!lua flags=no-writes
-- Counts the dead letters of all key groups, and gives each group's position.
local name, count, positions = args[1], 0, {}
for group = 0, job_number('keyGroups') - 1 do
  count = count + call('HLEN', table_key(group, name))
  positions[group + 1] = call('HGET', POSITIONS, 'group:' .. group)
end
return cmsgpack.pack({ count, positions })
