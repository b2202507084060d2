-- Include: for scripts that read up to a number of bytes. Redis does not tell a value's size before it returns the
-- value, so such a script asks for a few values at a time: one at first, more while they are small, and one again after
-- large ones.

-- How many values to ask for next, after `count` values have taken `bytes_read`.
local function next_count(count, bytes_read)
  if bytes_read > 65536 * count then return 1 end
  return math.min(2 * count, 16)
end

-- Takes apart a log's entry as XRANGE gives it: its id, then the names and values of its fields. The frame is the first
-- value.
local function id_and_frame(entry)
  return entry[1], entry[2][2]
end
