#!lua flags=no-writes
-- Reads the metrics reports that publish-metrics.lua has stored, including those of sessions that have ended.
--
-- Arguments: none.
-- Reply: sessions and their reports in turn.
-- Resend: it only reads.
local reports = {}
for _, field in ipairs(call('HKEYS', METRICS)) do
  if string.sub(field, 1, 1) ~= '$' then
    local last = #reports
    reports[last + 1], reports[last + 2] = field, call('HGET', METRICS, field)
  end
end
return cmsgpack.pack(reports)
