-- Walks through the calls of the batch, in order, and builds the reply.

local nextKey, epochId, lostBefore, server = 1, 0, 0, ''
if request[3] ~= cjson.null then
  epochId, lostBefore, server = checkEpoch(KEYS[1], request[3])
  nextKey = 2
end

local reply, replyCount = { pack('<dddd', serverTime, 1, epochId, lostBefore) }, 1
local keys, calls, position = KEYS, request[5], 1
local meters = {} -- its tables are reused from call to call
local packedVerdicts = {}

while calls[position] do
  local operation, claimTtl = calls[position], calls[position + 1]
  local claimKey, issuedAt
  if claimTtl > 0 then
    claimKey, issuedAt = keys[nextKey], calls[position + 2]
    nextKey, position = nextKey + 1, position + 1
  end
  local count = calls[position + 2]
  position = position + 3

  for i = 1, count do
    local meter = meters[i] or { rule = false, amount = 0, key = '', state = false, retry = 0 }
    local rule = rules[calls[position]]
    meters[i], meter.rule, meter.amount, meter.key = meter, rule, calls[position + 1], keys[nextKey]
    nextKey, position = nextKey + 1, position + 2
    if rule.shared then
      meter.blockKey, nextKey = keys[nextKey], nextKey + 1
    end
    if operation == REFUND then
      meter.chargedAt, meter.usedThen = calls[position] >= 0 and calls[position], calls[position + 1]
      position = position + 2
    end
  end

  local forgotten = claimKey and operation == CONSUME and lostBefore > 0 and issuedAt <= lostBefore
  local verdict = forgotten and FORGOTTEN or judge(operation, meters, count, claimKey, claimTtl)
  packedVerdicts[verdict] = packedVerdicts[verdict] or pack('<d', verdict)
  replyCount = replyCount + 1
  reply[replyCount] = packedVerdicts[verdict]

  if verdict <= LIMITED then
    local granted
    if operation == CONSUME_AT_MOST then
      granted = verdict == ALLOWED and largestGrant(meters, count) or 0
      replyCount = replyCount + 1
      reply[replyCount] = pack('<d', granted)
    end
    for i = 1, count do
      local meter = meters[i]
      replyCount = replyCount + 1
      reply[replyCount] = close(meter, apply(meter, operation, verdict == ALLOWED, granted or meter.amount))
    end
  end
end

writeStates()
reply[replyCount + 1] = server
return table.concat(reply)
