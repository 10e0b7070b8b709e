-- Walks through the calls of the batch, in order, and builds the reply.

local keys, nextKey, epochId, lostBefore, server = KEYS, 1, 0, 0, ''
if request[3] ~= cjson.null then
  epochId, lostBefore, server = checkEpoch(keys[1], request[3])
  nextKey = 2
end

local gauges = {}
local function toMeter(fields)
  local family = fields[1]
  gauges[family] = gauges[family] or families[family]()
  return {
    gauge = gauges[family],
    step = fields[2],
    fractional = fields[3],
    rate = fields[4] > 0 and fields[4] or 1, -- a limit of 0 has no capacity, but a debt charged to it must end
    window = fields[5],
    capacity = fields[6],
    aligned = fields[7],
    block = fields[8],
    dryRun = fields[9],
    amount = fields[10],
    chargedAt = fields[11],
    usedThen = fields[12],
    blockKey = family == 'shared',
    key = false,
    state = false,
    retry = 0,
  }
end

local reply, length = { pack('<dddd', serverTime, 1, epochId, lostBefore) }, 1
local VERDICT_BYTES = { '\1', '\2', '\3', '\4', '\5' }

for r = 4, #request do
  local run = request[r]
  local operation, meters = run[2], run[5]
  local claimTtl = run[3] > 0 and format('%d', run[3] + expirySlack)
  local forgotten = claimTtl and operation == CONSUME and lostBefore > 0 and run[4] <= lostBefore
  local count = #meters
  for i = 1, count do
    meters[i] = toMeter(meters[i])
  end

  for _ = 1, run[1] do
    local claimKey = claimTtl and keys[nextKey]
    nextKey = claimKey and nextKey + 1 or nextKey
    for i = 1, count do
      local meter = meters[i]
      meter.key, nextKey = keys[nextKey], nextKey + 1
      if meter.blockKey then
        meter.blockKey, nextKey = keys[nextKey], nextKey + 1
      end
    end

    local verdict = forgotten and FORGOTTEN or judge(operation, meters, claimKey, claimTtl)
    reply[length + 1], length = VERDICT_BYTES[verdict], length + 1
    if verdict <= LIMITED then
      local granted = operation == CONSUME_AT_MOST and (verdict == ALLOWED and largestGrant(meters) or 0)
      if granted then
        reply[length + 1], length = pack('<d', granted), length + 1
      end
      for i = 1, count do
        local meter = meters[i]
        reply[length + i] = close(meter, apply(meter, operation, verdict == ALLOWED, granted or meter.amount))
      end
      length = length + count
    end
  end
end

writeStates()
reply[length + 1] = server
return table.concat(reply)
