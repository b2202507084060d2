-- Include: the registry of watched cells, which watch.lua keeps and commit.lua consults. A "watcher" here is one
-- client's registration in this shard.
--
--   WATCHED   A hash with four kinds of fields:
--               OPERATOR:KEY  a packed map of `watchers`, a set, and `pages`, the set of the numbers of those pages that
--                             hold the user's state. The cell's other pages hold timers and waiting messages.
--               @WATCHER      a packed map of the `serial` of its last call, how far its stream of changes is `written`
--                             and `read`, and whether that `is_full`.
--               GROUP         how many watches the key group has.
--               bytes         about how much memory all watches take.
--   WATCHERS  A sorted set of the watchers by the end of their leases.
--   WATCHES   A sorted set of 'WATCHER GROUP OPERATOR:KEY', by which a watcher's cells are found when it has died.
--
-- The registry counts only while the job record's `watched` equals its `generation`, so a restore or a failover voids
-- it. Its keys expire with the last lease, and are neither in the inventory nor in checkpoints.

local function load_watched(field)
  local packed = call('HGET', WATCHED, field)
  return packed and cmsgpack.unpack(packed)
end

local function store_watched(field, record)
  call('HSET', WATCHED, field, cmsgpack.pack(record))
end

-- A page is a MessagePack array that begins with its collection's name. The engine's names are short, and start with $
-- and a letter. The user's state with a version is stored as $VERSION:NAME.
local function is_state_page(page)
  return not string.find(page, '^\147[\161-\191]%$%a')
end
