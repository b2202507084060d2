#!lua flags=allow-oom
-- Renews a watcher's lease, changes which cells it watches, and reads cells. It also removes watchers whose leases have
-- ended. It may run on a full Redis, since what it stores is bounded.
--
-- Arguments:
--   watcher, serial   The registration's id, and a number that rises with each of its calls.
--   history           The job's history as the client knows it. In another one, keys may belong to other groups.
--   is_new            Whether to register the watcher. Otherwise it must be registered already.
--   cursor            How far the watcher has read its stream of changes, which is trimmed to there.
--   lease_ms          How long the registration lasts without another call.
--   max_bytes         The bound on the memory of all watches in this shard.
--   removed, wanted   Lists of [group, field]: the cells to stop watching, and those to watch and read.
-- Reply: where the watcher stands, and what it has asked to read.
--   answer            'registered'; 'left' if the watcher has no cell any more, and all its keys are deleted; or 'unknown'.
--   entries, written  The stream's entries after `cursor`, each as [id, changes], and its end. They precede `cells`.
--   cells             For the first of `wanted`, up to a size: false if `max_bytes` forbids the watch, and otherwise
--                     [head or false, the pages of state, the number of all pages if they were counted or else false].
-- Resend: has the same effect, and reads again. A call that arrives after a later one is refused.
--@watched
local watcher, serial, history, is_new, cursor, lease_ms, max_bytes, removed, wanted = Args.unpack(args)
local MAX_READ_BYTES, MAX_SWEPT = 2 * 1024 * 1024, 1000

-- A watch has its field in two keys, and Redis needs about this much to hold both.
local function size_of_watch(field)
  return 2 * #field + 300
end

local function remove_watch(whose, group, field)
  if call('ZREM', WATCHES, whose .. ' ' .. group .. ' ' .. field) == 0 then return end
  local record = load_watched(field)
  record.watchers[whose] = nil
  if next(record.watchers) then store_watched(field, record) else call('HDEL', WATCHED, field) end
  if call('HINCRBY', WATCHED, group, -1) == 0 then call('HDEL', WATCHED, group) end
  call('HINCRBY', WATCHED, 'bytes', -size_of_watch(field))
end

local function watches_of(whose, limit)
  return call('ZRANGE', WATCHES, '[' .. whose .. ' ', '(' .. whose .. '!', 'BYLEX', 'LIMIT', 0, limit)
end

-- Removes up to `limit` watches of a watcher, and with the last one the watcher. Returns how many it has removed.
local function evict(whose, limit)
  call('HDEL', WATCHED, '@' .. whose)
  call('UNLINK', changes_key(whose))
  local watches = watches_of(whose, limit)
  for _, watch in ipairs(watches) do remove_watch(string.match(watch, '^(%S+) (%d+) (.*)')) end
  if #watches < limit then call('ZREM', WATCHERS, whose) end
  return #watches
end

local function page_field(field, number)
  local operator, key = string.match(field, '^([^:]*)(.*)')
  return operator .. '#' .. digits(number) .. key
end

-- Looks at every page of a cell, which only its first watch has to. Returns the set of state pages, and the count of all.
local function classify_pages(key, field)
  local pages, count = {}, 0
  while true do
    local page = call('HGET', key, page_field(field, count))
    if not page then return pages, count end
    pages[count], count = is_state_page(page) or nil, count + 1
  end
end

-- Returns one item of the reply's `cells`, and the bytes that it has read.
local function watch_and_read(group, field)
  local key = table_key(group, 'state')
  local record, count = load_watched(field), false
  if not (record and record.watchers[watcher]) then
    if (tonumber(call('HGET', WATCHED, 'bytes')) or 0) + size_of_watch(field) > max_bytes then return false, 0 end
    if not record then
      record = { watchers = {} }
      record.pages, count = classify_pages(key, field)
    end
    record.watchers[watcher] = true
    store_watched(field, record)
    call('ZADD', WATCHES, 0, watcher .. ' ' .. group .. ' ' .. field)
    call('HINCRBY', WATCHED, group, 1)
    call('HINCRBY', WATCHED, 'bytes', size_of_watch(field))
  end
  local head, pages = call('HGET', key, field), {}
  local bytes = (head and #head or 0) + 4096 * (count or 0)
  for number in pairs(record.pages) do
    local page = call('HGET', key, page_field(field, number))
    pages[#pages + 1], bytes = page, bytes + (page and #page or 0)
  end
  return { head, pages, count }, bytes
end

check_running()
local job_history, generation, watched = unpack(call('HMGET', JOB, 'history', 'generation', 'watched'))
if job_history ~= history then refuse('FENCED', 'the job has been restored') end
for _, cell in ipairs(wanted) do exists(table_key(unpack(cell, 1, 1), 'state')) end -- A lost table is not an empty one.
if watched ~= generation or call('EXISTS', WATCHED, WATCHERS, WATCHES) < 3 then
  for _, whose in ipairs(call('ZRANGE', WATCHERS, 0, -1)) do call('UNLINK', changes_key(whose)) end
  call('UNLINK', WATCHED, WATCHERS, WATCHES)
end

local stream = load_watched('@' .. watcher) or is_new and { serial = serial, written = cursor }
if not stream then return cmsgpack.pack(Reply { answer = 'unknown', entries = {}, written = 0, cells = {} }) end
if serial < stream.serial then refuse('FENCED', 'the watcher has made a later call') end
-- The reply brings the watcher to the end of its stream, so a full stream takes changes again.
stream.serial, stream.read, stream.is_full = serial, cursor, nil
store_watched('@' .. watcher, stream)
local now = now_ms()
call('ZADD', WATCHERS, digits(now + lease_ms), watcher)
call('XTRIM', changes_key(watcher), 'MINID', '0-' .. digits(cursor + 1))
local entries = {}
for at, entry in ipairs(call('XRANGE', changes_key(watcher), '-', '+')) do
  local id, fields = unpack(entry)
  local _, changes = unpack(fields)
  entries[at] = { id, changes }
end

local swept = 0
for _, dead in ipairs(call('ZRANGEBYSCORE', WATCHERS, 0, digits(now), 'LIMIT', 0, MAX_SWEPT)) do
  if swept < MAX_SWEPT then swept = swept + evict(dead, MAX_SWEPT - swept) end
end
for _, cell in ipairs(removed) do remove_watch(watcher, unpack(cell)) end
local cells, bytes = {}, 0
for at, cell in ipairs(wanted) do
  if bytes >= MAX_READ_BYTES then break end
  local found, size = watch_and_read(unpack(cell))
  cells[at], bytes = found, bytes + size
end

local has_left = #watches_of(watcher, 1) == 0
if has_left then evict(watcher, 1) end
if call('EXISTS', WATCHES) == 0 then
  call('UNLINK', WATCHED, WATCHERS)
  call('HDEL', JOB, 'watched')
else
  for _, key in ipairs({ WATCHED, WATCHERS, WATCHES, changes_key(watcher) }) do call('PEXPIRE', key, lease_ms) end
  if watched ~= generation then call('HSET', JOB, 'watched', generation) end
end
return cmsgpack.pack(Reply { answer = has_left and 'left' or 'registered', entries = entries, written = stream.written, cells = cells })
