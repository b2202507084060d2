-- Include: tells watchers of the cells that a commit has written. It needs watched.lua.
--
-- Each watcher gets one entry in its stream of changes: a packed list of [field, head]. The head is '' for a deleted
-- cell. It is false if the watcher must read the cell, because the head is large or pages of state have changed. An
-- entry's id is the number of bytes written to the stream so far, so a reader can tell that it has missed something.

-- Returns the watched cells among the changes to a state table, by field. Pages are never written without their head.
local function watched_among(values, deleted)
  local MAX_HEAD_BYTES = 4096
  local fields, written, cells = {}, #values / 2, {}
  for at = 1, written do fields[at] = values[2 * at - 1] end
  for at, field in ipairs(deleted) do fields[written + at] = field end
  for at, packed in ipairs(fields_of(WATCHED, fields)) do
    if packed then
      local head = at <= written and values[2 * at] or ''
      cells[fields[at]] = { record = cmsgpack.unpack(packed), head = #head <= MAX_HEAD_BYTES and head }
    end
  end
  if not next(cells) then return cells end

  for at, field in ipairs(fields) do
    local operator, number, key = string.match(field, '^([^:#]*)#(%d+)(:.*)')
    local cell = operator and cells[operator .. key]
    if cell then
      local pages, page = cell.record.pages, tonumber(number)
      local is_state = at <= written and is_state_page(values[2 * at]) or nil
      if is_state or pages[page] then cell.head = false end
      if is_state ~= pages[page] then pages[page], cell.has_other_pages = is_state, true end
    end
  end
  return cells
end

-- A stream that would pass its bound gets one empty entry, which leaves a gap in the ids, and then nothing until the
-- watcher's next call.
local function append_changes(watcher, changes)
  local MAX_UNREAD_BYTES = 1024 * 1024
  local stream = load_watched('@' .. watcher)
  if not stream or stream.is_full then return end
  local entry = cmsgpack.pack(changes)
  if stream.written - stream.read + #entry > MAX_UNREAD_BYTES then entry, stream.is_full = '', true end
  stream.written = stream.written + math.max(#entry, 1)
  -- An error must not end the commit halfway. The watcher finds the gap.
  redis.pcall('XADD', changes_key(watcher), '0-' .. digits(stream.written), 'f', entry)
  call('PEXPIRE', changes_key(watcher), call('PTTL', WATCHED) + 1)
  store_watched('@' .. watcher, stream)
end

local function tell_watchers(advances)
  local groups, writes_of = {}, {}
  for _, advance in ipairs(advances) do
    local task, writes = Advance.unpack(advance)
    if writes then
      local at = #groups + 1
      groups[at], writes_of[at] = string.sub(task, 7), writes
    end
  end
  if #groups == 0 then return end
  if call('EXISTS', WATCHED) == 0 then return call('HDEL', JOB, 'watched') end

  local changes = {}
  for at, count in ipairs(fields_of(WATCHED, groups)) do
    for _, change in ipairs(count and writes_of[at] or {}) do
      local name, values, deleted = TableWrite.unpack(change)
      for field, cell in pairs(name == 'state' and watched_among(values, deleted) or {}) do
        if cell.has_other_pages then store_watched(field, cell.record) end
        for watcher in pairs(cell.record.watchers) do
          changes[watcher] = changes[watcher] or {}
          table.insert(changes[watcher], { field, cell.head })
        end
      end
    end
  end
  for watcher, list in pairs(changes) do append_changes(watcher, list) end
end
