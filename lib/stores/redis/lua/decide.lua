-- One store call. It mirrors ../../memory/memory-store.ts, and a property test holds the two together.
-- Nothing changes until every meter and the claim have been looked at.

local CONSUME, CONSUME_AT_MOST, CHECK, PEEK, CHARGE, REFUND, RESET, BLOCK = 1, 2, 3, 4, 5, 6, 7, 8
local ALLOWED, LIMITED, USED, FORGOTTEN, FOREIGN_KEY = 1, 2, 3, 4, 5
local NEVER = -1

-- Milliseconds until `need` fits.
local function waitToFit(state, rule, need)
  if rule.capacity == 0 or need > rule.capacity then
    return NEVER
  end
  local wait = rule.gauge.waitUntil(state, rule, rule.capacity - need)
  return state.blockedUntil - now > wait and state.blockedUntil - now or wait
end

local function largestGrant(meters, count)
  local grant, fractional = count > 0 and meters[1].amount or 0, true
  for i = 1, count do
    local rule = meters[i].rule
    if not rule.dryRun then
      grant = min(grant, max(1, rule.capacity - meters[i].state.used))
    end
    fractional = fractional and rule.fractional
  end
  return fractional and grant or floor(grant)
end

-- Returns whether the state changed.
local function apply(meter, operation, allowed, amount)
  local state, rule = meter.state, meter.rule
  if meter.retry ~= 0 then
    -- A refusal during a block does not extend it, or a steady caller would never get back in.
    if operation == PEEK or rule.block == 0 or state.blockedUntil > now then
      return false
    end
    state.blockedUntil = now + rule.block
    meter.retry = meter.retry == NEVER and NEVER or max(meter.retry, rule.block)
  elseif not allowed or amount == 0 or operation == CHECK or operation == PEEK or operation == RESET then
    return operation == RESET
  elseif operation == REFUND then
    rule.gauge.refund(state, rule, amount, meter.chargedAt, meter.usedThen)
  elseif operation == BLOCK then
    state.blockedUntil = max(state.blockedUntil, now + amount)
  else
    rule.gauge.add(state, rule, amount)
  end
  return true
end

local function close(meter, hasChanged)
  local state, rule = meter.state, meter.rule
  local waitUntil, blockLeft = rule.gauge.waitUntil, state.blockedUntil - now
  local reset, more = waitUntil(state, rule, 0), nil
  if blockLeft > 0 then
    reset, more = max(reset, blockLeft), max(waitUntil(state, rule, max(0, rule.capacity - 1)), blockLeft)
  else
    local level = state.used < rule.capacity and ceil(state.used) or rule.capacity
    more = level > 1 and waitUntil(state, rule, level - 1) or reset
  end
  if hasChanged then
    keepState(state, rule, meter.key, reset)
  end
  return pack('<ddddd', state.used, blockLeft > 0 and blockLeft or 0, meter.retry, reset, more)
end

-- Returns the verdict.
local function judge(operation, meters, count, claimKey, claimTtl)
  local allowed = true
  for i = 1, count do
    local meter = meters[i]
    local state = openState(meter.rule, meter.key, meter.blockKey, operation == RESET)
    if not state then
      return FOREIGN_KEY
    end
    meter.state, meter.retry = state, 0
    if operation <= PEEK then
      local need = operation == CONSUME_AT_MOST and min(meter.amount, 1) or meter.amount
      meter.retry = waitToFit(state, meter.rule, need)
      allowed = allowed and (meter.retry == 0 or meter.rule.dryRun)
    end
  end

  if claimKey then
    if operation == REFUND then
      call('DEL', claimKey)
    elseif allowed then
      return call('SET', claimKey, '1', 'PX', claimTtl + expirySlack, 'NX') and ALLOWED or USED
    elseif call('EXISTS', claimKey) == 1 then
      return USED
    end
  end
  return allowed and ALLOWED or LIMITED
end
