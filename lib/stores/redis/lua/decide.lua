-- One store call. It mirrors ../../memory/memory-store.ts, and a property test holds the two together.
-- A meter here is its rule and amount, with the .key, .state and .retry of the call in hand.

local CONSUME, CONSUME_AT_MOST, CHECK, PEEK, CHARGE, REFUND, RESET, BLOCK = 1, 2, 3, 4, 5, 6, 7, 8
local ALLOWED, LIMITED, USED, FORGOTTEN, FOREIGN_KEY = 1, 2, 3, 4, 5
local NEVER = -1

-- Looks at every meter, and only then touches the claim. Returns the verdict.
local function judge(operation, meters, claimKey, claimTtl)
  local allowed = true
  for i = 1, #meters do
    local meter = meters[i]
    local state = openState(meter, operation == RESET)
    if not state then
      return FOREIGN_KEY
    end
    local retry = 0
    if operation <= PEEK then
      local room = meter.capacity - (operation == CONSUME_AT_MOST and min(meter.amount, 1) or meter.amount)
      if room < 0 or meter.capacity == 0 then
        retry = NEVER
      elseif state.used > room or state.blockedUntil > now then
        retry = max(meter.gauge.waitUntil(state, meter, room), state.blockedUntil - now)
      end
      allowed = allowed and (retry == 0 or meter.dryRun)
    end
    meter.state, meter.retry = state, retry
  end

  if claimKey then
    if operation == REFUND then
      call('DEL', claimKey)
    elseif allowed then
      return call('SET', claimKey, '1', 'PX', claimTtl, 'NX') and ALLOWED or USED
    elseif call('EXISTS', claimKey) == 1 then
      return USED
    end
  end
  return allowed and ALLOWED or LIMITED
end

local function largestGrant(meters)
  local grant, fractional = meters[1].amount, true
  for _, meter in ipairs(meters) do
    if not meter.dryRun then
      grant = min(grant, max(1, meter.capacity - meter.state.used))
    end
    fractional = fractional and meter.fractional
  end
  return fractional and grant or floor(grant)
end

-- Returns whether the state changed.
local function apply(meter, operation, allowed, amount)
  local state = meter.state
  if meter.retry ~= 0 then
    -- A refusal during a block does not extend it, or a steady caller would never get back in.
    if operation == PEEK or meter.block == 0 or state.blockedUntil > now then
      return false
    end
    state.blockedUntil = now + meter.block
    meter.retry = meter.retry == NEVER and NEVER or max(meter.retry, meter.block)
  elseif not allowed or amount == 0 then
    return operation == RESET
  elseif operation <= CONSUME_AT_MOST or operation == CHARGE then
    meter.gauge.add(state, meter, amount)
  elseif operation == REFUND then
    meter.gauge.refund(state, meter, amount, meter.chargedAt, meter.usedThen)
  elseif operation == BLOCK then
    state.blockedUntil = max(state.blockedUntil, now + amount)
  else
    return operation == RESET
  end
  return true
end

-- Returns the meter's reading.
local function close(meter, hasChanged)
  local state, waitUntil = meter.state, meter.gauge.waitUntil
  local used, blockLeft = state.used, state.blockedUntil - now
  local reset, more = waitUntil(state, meter, 0), nil
  if blockLeft > 0 then
    reset, more = max(reset, blockLeft), max(waitUntil(state, meter, max(0, meter.capacity - 1)), blockLeft)
  else
    local level = used < meter.capacity and ceil(used) or meter.capacity
    blockLeft, more = 0, level > 1 and waitUntil(state, meter, level - 1) or reset
  end
  if hasChanged then
    state.ttl = reset
  end
  return pack('<ddddd', used, blockLeft, meter.retry, reset, more)
end
