#!lua flags=allow-oom
-- An alarm has rung: puts a wake-up in a group's mailbox.
local task, frame = unpack(args)
check_running()
if call('HEXISTS', CURSORS, task) == 1 then append({ { task, frame } }) end
return cmsgpack.pack(true)
