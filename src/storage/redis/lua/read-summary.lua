#!lua flags=no-writes
-- Reads what the summary of a finished job is made from.
--
-- Arguments: the name of the `dead_letter_table`, and the key groups from `first` up to but not including `stop`.
-- Reply: the number of their `dead_letters`, and their `positions`, with false for a group that has none.
-- Resend: it only reads.
local dead_letter_table, first, stop = Args.unpack(args)
local count, positions = 0, {}
for group = first, stop - 1 do
  count = count + call('HLEN', table_key(group, dead_letter_table))
  positions[#positions + 1] = call('HGET', POSITIONS, 'group:' .. group)
end
return cmsgpack.pack(Reply { dead_letters = count, positions = positions })
