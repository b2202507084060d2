-- Redis does not tell the size of a value before it hands it over, so a script that reads up to a number of bytes
-- asks for a few values at a time: one at first, more while they are small, and one again after large ones.
local function next_count(count, bytes_read)
  if bytes_read > 65536 * count then return 1 end
  return math.min(2 * count, 16)
end
