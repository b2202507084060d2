#!lua flags=no-writes
-- Counts the dead letters of a range of key groups, and gives each group's position.
local name, first, stop = unpack(args)
local count, positions = 0, {}
for group = first, stop - 1 do
  count = count + call('HLEN', table_key(group, name))
  positions[#positions + 1] = call('HGET', POSITIONS, 'group:' .. group)
end
return cmsgpack.pack({ count, positions })
