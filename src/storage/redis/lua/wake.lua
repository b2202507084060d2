#!lua flags=allow-oom
-- Appends a wake-up to a key group's mailbox, because the group's alarm has rung.
--
-- Arguments: the group's `task`, and the wake-up as a `frame`.
-- Reply: true.
-- Resend: appends a second wake-up, which only makes the owner look for due timers once more.
local task, frame = Args.unpack(args)
check_running()
if call('HEXISTS', CURSORS, task) == 1 then append({ LogFrame { task = task, frame = frame } }) end
return cmsgpack.pack(true)
