-- Applies a batch of store calls, each one atomically. The files of this folder are joined into one script;
-- wire.ts writes its input and reads its reply.
--
-- KEYS     the epoch marker if the batch has one; then, for each call, its claim and its meters' keys
-- ARGV[1]  JSON: [not after, the app's clock or null, epoch or null, run, run, ...]
--            epoch  [known id, known floor, floor after a loss, highest credible floor, refresh, known servers]
--            run    calls that differ only in their keys: [how many, operation, claim ttl or 0, issued at, meters]
--            meter  [family, step, fractional, rate, window, capacity, aligned, block, dry run, amount],
--                   then, if it has a receipt, its time and level
-- Reply    little-endian doubles: Redis's time, whether in time, epoch id, epoch floor; for each call its
--          verdict (one byte), and unless that is about the claim or the keys, the grant of consumeAtMost and for each
--          meter: used, blocked for, retry after (-1 for never), reset after, more after. Last, the server's run id.
--          Doubles, because Redis truncates returned numbers and tostring keeps only 14 digits.

local floor, ceil, min, max = math.floor, math.ceil, math.min, math.max
local pack, unpack, sub, format = struct.pack, struct.unpack, string.sub, string.format
local call, try = redis.call, redis.pcall

local request = cjson.decode(ARGV[1])
local time = call('TIME')
local serverTime = time[1] * 1000 + time[2] / 1000

-- The caller has stopped waiting and told its own caller so. To act now would charge for a failed request.
if serverTime > request[1] then
  return pack('<dddd', serverTime, 0, 0, 0)
end

local now, expirySlack = floor(serverTime), 0
if request[2] ~= cjson.null then
  -- Keys expire in real time, which runs on while a test's clock stands still.
  now, expirySlack = request[2], 60000
end

-- Each family of algorithms is a function that builds its gauge, so a batch pays only for those it uses.
-- A gauge mirrors the class of the same name in ../../memory:
--   open(rule, value)   the state brought forward to now, with .used and .blockedUntil; nil if value is not ours.
--                       It names .ttl and .save from the start, since a table that grows is rebuilt.
--   add, refund, waitUntil, save
local families = {}
