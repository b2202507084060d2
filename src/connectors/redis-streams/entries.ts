/** An entry as Redis returns it: its id, and alternating field names and values. */
export type RawEntry = [id: Buffer, fields: Buffer[]];

/** The id that sorts before every entry. */
export const NO_ENTRY = '0-0';

export function compareIds(a: string, b: string): number {
  const [aTime, aSequence] = a.split('-').map(BigInt) as [bigint, bigint];
  const [bTime, bSequence] = b.split('-').map(BigInt) as [bigint, bigint];
  return Math.sign(Number(aTime - bTime || aSequence - bSequence));
}

/**
 * Defines `page(key, after, last)` in Lua. It returns the entries that follow the id `after`, up to and including
 * `last`, cut off at about 1,000 entries or 1 MiB. Its second result is 1 if nothing was cut off, and otherwise 0.
 */
export const PAGE = `
local function page(key, after, last)
  local entries, bytes, count = {}, 0, 1
  while #entries < 1000 and bytes < 1048576 do
    local found = redis.call('XRANGE', key, '(' .. after, last, 'COUNT', count)
    for _, entry in ipairs(found) do
      entries[#entries + 1] = entry
      after = entry[1]
      for _, text in ipairs(entry[2]) do bytes = bytes + #text + 8 end
    end
    if #found < count or after == last then return entries, 1 end
    count = math.max(1, math.min(count * 4, 200, math.floor(262144 * #entries / bytes)))
  end
  return entries, 0
end`;
